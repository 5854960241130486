"""Designs that would be fitted on a guess, or to a result that is known to be wrong.

They are refused when a fit begins. A stored fit or run goes on as the model that it began as.
"""

import re

import numpy as np
import pandas as pd

from pybequt.design.checks import spare_rows
from pybequt.design.clock import refuse_mixed_kinds
from pybequt.design.encoding import Variable
from pybequt.design.structure import Design
from pybequt.design.tied_times import refuse_tied_times
from pybequt.errors import PyBeQutError, listed
from pybequt.formula.values import TRUTH_LABELS, as_numbers, level_text
from pybequt.support.arrays import Array, orthonormaliser

_NAMES_CENSORING = re.compile(
    r"(.*[._]|is)?(cnsr|cens|censor(ed|ing)?|alive|survived)([._](flag|fl|ind))?", re.IGNORECASE
)
_MEANS_CENSORING = re.compile(r"0|cens.*|alive|none|no|no.event|event.free|false", re.IGNORECASE)


def refuse_guesses(design: Design, data: pd.DataFrame) -> None:
    if clock := design.response_encoder.clock:
        refuse_mixed_kinds(clock)
        refuse_tied_times(design, data)
    _refuse_rows_without_spread(design)
    if survival := design.survival:
        _refuse_name_of_censoring(survival.encoders.event)
        _refuse_unstated_censoring(survival.encoders.event, survival.event)


def _refuse_name_of_censoring(event: Variable) -> None:
    """A flag such as CDISC's CNSR is 1 for those who have no event."""
    name = event.expression.label
    if not event.expression.is_column or not _NAMES_CENSORING.fullmatch(name):
        return
    if event.levels is None:
        no, yes = "0", "1"
    elif level_text(event.levels[0]).casefold() in ("0", "no", "false"):
        no, yes = map(repr, event.levels[:2])
    else:
        return
    raise PyBeQutError(
        f"In Surv, {yes} means an event, but a column named {name} is usually {yes} for censoring. "
        f"If so, write {name} == {no} in its place; if not, {name} == {yes}."
    )


def _refuse_unstated_censoring(event: Variable, codes: Array) -> None:
    """The first level is censoring, and in a category it may be first only by the alphabet."""
    name = event.expression.code
    if event.levels is None:
        if codes.min() > 0 and codes.max() > 1:
            causes = ", ".join(str(cause) for cause in range(int(codes.max()) + 1))
            raise PyBeQutError(
                f"The event {name} is never 0, which is censoring. If 1 is censoring, write "
                f"I({name} - 1); if nobody is censored, factor({name}, levels = c({causes}))."
            )
        return
    first, *others = event.levels
    is_stated = re.search(r"\blevels *=|\brelevel\(", name) is not None
    is_zero = as_numbers([TRUTH_LABELS.get(first, first)])[0] == 0
    if is_stated or is_zero or _MEANS_CENSORING.fullmatch(level_text(first)):
        return
    if len(others) == 1:
        remedy = f"Name the event, as {name} == {first!r} or {name} == {others[0]!r}."
    else:
        levels = ", ".join(map(repr, event.levels))
        remedy = f"Write factor({name}, levels = c({levels})), with censoring first."
    raise PyBeQutError(
        f"The levels of {name}, {listed(event.levels)}, do not say which is censoring. {remedy}"
    )


def _refuse_rows_without_spread(design: Design) -> None:
    """Such as the first visit of a change from baseline, if the scale has a term for it alone."""
    scale = design.unpenalised_columns("scale")
    if scale.shape[1] < 2:
        return
    _, pattern, counts = np.unique(scale, axis=0, return_inverse=True, return_counts=True)
    pattern = pattern.ravel()
    orthonormal = scale @ orthonormaliser(scale)
    leverage = np.bincount(pattern, (orthonormal**2).sum(axis=1)) / len(scale)
    location = design.unpenalised_columns("location")
    for alone in np.flatnonzero((leverage > 1 - 1e-6) & (counts > 1)):
        rows = np.flatnonzero((pattern == alone) & ~design.response.is_censored)
        y = design.y[rows]
        if len(rows) == counts[alone] and (np.ptp(y) == 0 or spare_rows(location[rows], y)):
            raise PyBeQutError(
                f"The scale formula gives {len(rows)} rows a sigma of their own (rows "
                f"{listed(design.table.index[rows], 3)}), and their values of "
                f"{design.response_name} have no spread. That sigma has no lower bound, which "
                "would distort the other estimates. Leave those rows out."
            )
