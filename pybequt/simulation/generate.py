"""Draw responses, and event times, given covariates and true values."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from pybequt.api import specify
from pybequt.design import Design
from pybequt.design.build import group_of, parse_formulas
from pybequt.design.expressions import parse_expression
from pybequt.design.survival import outcome_expressions
from pybequt.errors import PyBeQutError, check_choice, check_count, listed
from pybequt.fitting import design_for
from pybequt.model.model import build_model
from pybequt.model.predictors import predictors
from pybequt.prediction.survival import cumulative_hazards
from pybequt.reading import Data, as_table
from pybequt.sampling.settings import check_seed
from pybequt.simulation import presets
from pybequt.simulation.truth import true_values
from pybequt.specification import MODELS, Specification
from pybequt.support.arrays import Values
from pybequt.support.limits import check_memory


def simulate(
    model: str = "paper",
    formula: str | None = None,
    data: Data | None = None,
    truth: Mapping[str, Any] | None = None,
    *,
    n: int | None = None,
    m: int | None = None,
    seed: int | None = None,
    **arguments: Any,
) -> pd.DataFrame:
    """Simulate a data set from a preset or from a model of one's own.

    Parameters
    ----------
    model : str
        ``"paper"``: the paper's design, with `n` subjects (200) of `m` rows (50).
        ``"application"``: a stand-in for its blood-pressure data, with `n` patients (201).
        Otherwise the name of a fitting function, whose own `arguments` apply.
    formula, data : str, DataFrame
        For a model of one's own: the formula, and a table of its covariates. For ``"qrjm"`` the
        table holds the planned visits, and the censoring times in the column of survival times.
    truth : mapping
        True values, named as in a fit's posterior; for a preset, those to change.
    n, m : int, optional
        A preset's number of subjects, and of rows for each.
    seed : int, optional
        The same seed gives the same data.
    **arguments : dict
        The model's own arguments, such as `scale` and `tau`.

    Returns
    -------
    DataFrame
        Its ``attrs`` hold ``"truth"``, and under ``"arguments"`` the formulas that fit it.

    Examples
    --------
    >>> bq.simulate("paper", n=20, m=10, seed=1).shape
    (200, 5)
    """
    check_choice("model", model, ("paper", "application", *MODELS))
    rng = np.random.default_rng(check_seed(seed))
    if model in MODELS:
        if formula is None or data is None or truth is None or n is not None or m is not None:
            raise PyBeQutError(f"To simulate {model}, give formula, data and truth, and no n or m.")
        specification = specify(model, formula, arguments)
        table = as_table(data, group_of(specification))
    elif formula is not None or data is not None or (model == "application" and m is not None):
        raise PyBeQutError(f"The preset {model!r} makes its own rows: leave out formula, data, m.")
    elif model == "paper":
        n, m = (
            check_count("n", 200 if n is None else n, 2),
            check_count("m", 50 if m is None else m, 3),
        )
        check_memory(600.0 * n * m, "This simulation", "Lower n or m.")
        specification, table = presets.PAPER, presets.paper_covariates(n, m, rng)
        truth = presets.PAPER_TRUTH | dict(truth or {})
    else:
        n = check_count("n", 201 if n is None else n, 2)
        check_memory(600.0 * n * 212, "This simulation", "Lower n.")
        specification, table = presets.APPLICATION, presets.application_covariates(n, rng)
        truth = presets.APPLICATION_TRUTH | dict(truth or {})
    if arguments:
        raise PyBeQutError(f"simulate takes no argument {listed(arguments)} for {model!r}.")
    return simulate_on(specification, table, truth, rng)


def simulate_on(
    specification: Specification,
    table: pd.DataFrame,
    truth: Mapping[str, Any],
    rng: np.random.Generator,
) -> pd.DataFrame:
    formulas = parse_formulas(specification) if np.isscalar(specification.tau or 0) else None
    if formulas is None:
        raise PyBeQutError("To simulate, give tau as one number or as the name of a column.")
    outcomes = [parse_expression(formulas["location"].response)]
    if "survival" in formulas:
        outcomes += outcome_expressions(formulas["survival"])
    if computed := [outcome.label for outcome in outcomes if not outcome.is_column]:
        raise PyBeQutError(f"To simulate, write a plain column name in place of {computed[0]}.")
    names = [outcome.label for outcome in outcomes]
    # A design needs outcomes; these placeholders are overwritten below.
    table = table.assign(**{names[0]: np.random.default_rng(0).standard_normal(len(table))})
    table = table.assign(**dict.fromkeys(names[2:], 1))
    design = design_for(specification, table.reset_index(drop=table.index.names == [None]))
    model = build_model(design)
    values = true_values(model, truth)
    values |= model.new_effects(values, len(design.subjects), rng)
    result = table.iloc[design.table.index].copy()
    result[names[0]] = model.family.at(predictors(values, design.rows, design.subject)).sample(
        seed=rng
    )[0]
    if design.survival:
        end = _event_times(design, design.survival.follow_up, values, rng)
        result[names[1]] = end[design.subject]
        result[names[2]] = (end < design.survival.follow_up)[design.subject].astype(int)
        result = result[result[specification.time] <= result[names[1]]]
    stated = specification.stated()
    del stated["model"]
    true = {name: np.asarray(value).tolist() for name, value in truth.items()}
    result.attrs = {"simulated": True, "truth": true, "arguments": stated}
    return result


def _event_times(design: Design, censoring: Any, values: Values, rng: np.random.Generator) -> Any:
    """Where the cumulative hazard reaches an exponential draw, by bisection; else `censoring`."""
    subjects = design.one_row_each
    threshold = rng.exponential(size=len(censoring))
    low, high = np.zeros_like(censoring), censoring
    for _ in range(45):
        middle = (low + high) / 2
        reached = cumulative_hazards(design, values, subjects, middle)[0] > threshold
        low, high = np.where(reached, low, middle), np.where(reached, middle, high)
    return high
