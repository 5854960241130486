"""Several fits of the same rows, side by side."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pybequt import calibration
from pybequt.calibration import Scored
from pybequt.design import Design
from pybequt.errors import PyBeQutError
from pybequt.fit import CRITERIA_DRAWS, Fit

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_NOT_CRITERIA = ("pD", "pV", "p_WAIC", "p_LOO", "high Pareto k")


def _measurements(scored: Scored) -> list[tuple[str, float]]:
    """The same for any order of the rows."""
    return sorted(zip(map(str, scored.subjects[scored.subject]), scored.y, strict=True))


def _subjects_from(grouped: Design, design: Design, scored: Scored) -> Scored:
    """The rows of a fit without subjects, with those that the same rows have in another."""
    subject, theirs, ours = grouped.subject, grouped.table.index, design.table.index
    if not np.array_equal(design.y, grouped.y) and theirs.is_unique:
        subject = subject[theirs.get_indexer(ours)]
    return scored._replace(subject=subject, subjects=grouped.subjects)


def _scored(fits: Mapping[Any, Fit]) -> dict[Any, Scored]:
    """Each fit's rows with their fitted distributions, if all are of the same rows."""
    if (
        not isinstance(fits, Mapping)
        or len(fits) < 2
        or not all(isinstance(f, Fit) for f in fits.values())
    ):
        raise PyBeQutError("Give two or more fits by name, as in {'ALDRM': one, 'LSMM': other}.")
    designs = {name: fit._posterior.design for name, fit in fits.items()}
    scored = {name: calibration.in_sample(fit._posterior) for name, fit in fits.items()}
    first_name = max(designs, key=lambda name: designs[name].group is not None)
    first = designs[first_name]
    for name, design in designs.items():
        if first.group and not design.group and len(design.y) == len(first.y):
            scored[name] = _subjects_from(first, design, scored[name])
        if design.response_name != first.response_name:
            reason = f"model different responses, {first.response_name} and {design.response_name}"
        elif len(design.y) != len(first.y):
            reason = f"use different rows ({len(first.y)}, {len(design.y)}); drop incomplete ones"
        elif design.group not in (None, first.group):
            reason = "have different grouping columns"
        elif _measurements(scored[name]) != _measurements(scored[first_name]):
            reason = "use different rows or values of the response"
        else:
            continue
        raise PyBeQutError(f"The fits {first_name!r} and {name!r} {reason}.")
    return scored


def _by_subject(
    fit: Fit, scored: Scored, loo: bool, draws: int | None
) -> tuple[dict[str, float], pd.DataFrame]:
    """The criteria, and each subject's contribution, scaled so that their mean is the criterion."""
    totals, by_row = fit._information(draws, loo)
    rows, subjects = len(scored.y), len(scored.subjects)
    by_row = {
        name: errors / rows for name, errors in calibration.errors_by_row(scored).items()
    } | by_row
    shares = calibration.calibration_by_subject(scored)
    for name, values in by_row.items():
        shares[name] = np.bincount(scored.subject, values) * subjects
    return calibration.point_criteria(scored) | totals, shares.rename(index=str)


def compare(
    fits: Mapping[Any, Fit], *, loo: bool = True, draws: int | None = CRITERIA_DRAWS
) -> pd.DataFrame:
    """Compare fits of the same rows by every criterion; smaller is better throughout.

    Returns a table indexed by criterion and model, with the `value`, its `difference` from the
    best model's, and the standard error `se` of that difference over subjects.
    ``compare(fits)["value"].unstack(sort=False)`` is the paper's table.
    """
    results = {
        name: _by_subject(fits[name], own, loo, draws) for name, own in _scored(fits).items()
    }
    values = pd.concat([pd.Series(totals) for totals, _ in results.values()], axis=1, join="inner")
    names, rows = list(results), {}
    for criterion, row in values.drop(index=list(_NOT_CRITERIA), errors="ignore").iterrows():
        best = results[names[int(row.argmin())]][1]
        for name, value in zip(names, row, strict=True):
            shares = results[name][1]
            error = (shares[criterion] - best[criterion]).sem() if criterion in shares else np.nan
            rows[criterion, name] = (value, value - row.min(), error)
    index = pd.MultiIndex.from_tuples(rows, names=["criterion", "model"])
    return pd.DataFrame(rows.values(), index, ["value", "difference", "se"])


def plot_comparison(fits: Mapping[Any, Fit], axes: "Sequence[Axes] | None" = None) -> "Figure":
    """Box plots of each subject's C_Γ, by model, set of orders and loss; takes six axes."""
    from pybequt.plots.boxes import plot_boxes

    tables = {str(n): calibration.calibration_by_subject(own) for n, own in _scored(fits).items()}
    return plot_boxes(tables, axes)
