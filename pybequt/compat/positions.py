"""Arguments by position: in R's order, and in pybequt's own where that differs."""

import functools
import inspect
from collections.abc import Callable
from typing import Any, ParamSpec

import pandas as pd

from pybequt.compat.result import BeQutFit
from pybequt.compat.translate import group_name
from pybequt.design import columns
from pybequt.errors import PyBeQutError
from pybequt.formula.tokens import tokenise
from pybequt.reading import as_table

_Arguments = ParamSpec("_Arguments")
_Fitting = Callable[_Arguments, BeQutFit]
_Chooser = Callable[[tuple[Any, ...], dict[str, Any]], bool]

LENGTHS = "n_chains n_iter n_burnin n_thin n_adapt"


def by_position(
    r_order: str, follows_r: _Chooser = lambda arguments, keywords: True
) -> Callable[[_Fitting[_Arguments]], _Fitting[_Arguments]]:
    """Name the unnamed arguments as R would, unless `follows_r` says that the call does not.

    The function's `control` gets the arguments of the call, as BeQut's does.
    """

    def decorate(function: Callable[..., BeQutFit]) -> Callable[..., BeQutFit]:
        signature = inspect.signature(function)

        @functools.wraps(function)
        def call(*arguments: Any, **keywords: Any) -> BeQutFit:
            if follows_r(arguments, keywords):
                free = [name for name in r_order.split() if name not in keywords]
                if len(arguments) > len(free):
                    raise PyBeQutError(
                        f"{function.__name__} takes at most {len(free)} more arguments by position "
                        f"({', '.join(free)}); got {len(arguments)}. Name the others."
                    )
                keywords = dict(zip(free, arguments, strict=False)) | keywords
                arguments = ()
            result = function(*arguments, **keywords)
            stated = signature.bind(*arguments, **keywords)
            stated.apply_defaults()
            result._call = {"call_function": function.__name__} | {
                name: value
                for name, value in stated.arguments.items()
                if isinstance(value, str | float | int) and name != "data"
            }
            return result

        return call

    return decorate


def scaldreg_follows_r(arguments: tuple[Any, ...], keywords: dict[str, Any]) -> bool:
    """The third is Location in R, and formGroup here."""
    return len(arguments) > 2 and not isinstance(arguments[2], str)


def aldrm_follows_r(arguments: tuple[Any, ...], keywords: dict[str, Any]) -> bool:
    """formGroup is seventh in R, and third here. Both places hold a one-sided formula."""
    if len(arguments) < 7 or "formGroup" in keywords:
        return "formGroup" in keywords or len(arguments) > 8
    formulas = arguments[:7]
    data = arguments[7] if len(arguments) > 7 else keywords.get("data")
    third, seventh = (_lone_name(formulas, place) for place in (2, 6))
    if third is None or seventh is None:
        return seventh is not None or len(arguments) > 8
    table = columns.select(as_table(data), [third, seventh]).reset_index(drop=True).dropna()
    could_group = [_could_group(table[name]) for name in (third, seventh)]
    # A subject has one value of a covariate such as its treatment, but not the other way round.
    is_finer = [
        (table.groupby(a)[b].nunique() <= 1).all() for a, b in ((third, seventh), (seventh, third))
    ]
    for third_fits, seventh_fits in (could_group, is_finer):
        if third_fits != seventh_fits:
            return bool(seventh_fits)
    raise PyBeQutError(
        f"Either {third!r} or {seventh!r} could be the subjects: formGroup is seventh in R's "
        "aldrm and third in pybequt's. Pass formGroup= by name."
    )


def _lone_name(formulas: tuple[str, ...], place: int) -> str | None:
    """The column of a formula like `~ id`, if no other formula uses it as a covariate."""
    try:
        name = group_name(formulas[place])
    except PyBeQutError:
        return None
    others = [
        token.name
        for k, formula in enumerate(formulas)
        if k != place
        for token in tokenise(formula)
    ]
    return None if name in others else name


def _could_group(column: pd.Series) -> bool:
    is_measured = column.dtype.kind == "f" and (column % 1 != 0).any()
    return bool(not is_measured and 2 < column.nunique() < len(column))
