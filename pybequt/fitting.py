"""The one path that every fitting function takes, from a specification to a Fit."""

import time
import warnings
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from formulaic.errors import FormulaicError

from pybequt import checkpoint, sampling
from pybequt.arrays import Values
from pybequt.design import Design, build_design, columns
from pybequt.design.alignment import by_subject
from pybequt.design.build import group_of
from pybequt.design.first_reading import FIRST_READING, differs_today
from pybequt.design.formulas import R_READING, Reading
from pybequt.errors import (
    PyBeQutError,
    check_probabilities,
    check_probability,
    nearest,
    option,
    warn,
)
from pybequt.files import PathLike, check_writable
from pybequt.fit import Fit
from pybequt.jags.formulation import check_job_fits, choose_formulation
from pybequt.models import Specification
from pybequt.preliminary import approximate
from pybequt.preliminary.conflicts import warn_of_conflict
from pybequt.preliminary.spread import check_spread
from pybequt.priors.resolve import resolve_priors
from pybequt.priors.resolved import ResolvedPriors
from pybequt.reading import as_table
from pybequt.settings import DEFAULTS, Options, make_schedule, make_targets


@dataclass(frozen=True)
class BugsProgram:
    """BUGS code with the data and each chain's start values that JAGS would get."""

    code: str
    data: dict[str, Any]
    inits: list[Values]


def with_defaults(options: Options) -> Options:
    for name in options:
        if name not in DEFAULTS:
            raise PyBeQutError(f"There is no argument {name!r} here. {nearest(name, DEFAULTS)}")
    return DEFAULTS | options


def design_for(specification: Specification, data: object, reading: Reading = R_READING) -> Design:
    """Also turns a mapping from subject to tau into a column."""
    tau: object = specification.tau
    if not isinstance(tau, Mapping | pd.Series):
        if tau is not None and not isinstance(tau, str):
            specification = replace(specification, tau=check_probability("tau", tau))
        return build_design(
            specification, as_table(data, group_of(specification, reading)), reading
        )
    specification = replace(specification, tau="(tau)")
    group = group_of(specification, reading)
    table = as_table(data, group)
    if group is None:
        raise PyBeQutError("A tau for each subject needs random effects such as (1 | id).")
    values = by_subject("tau", tau, table, columns.select(table, [group])[group])
    for value in pd.Series(tau).dropna().drop_duplicates():
        check_probability("tau", value)
    return build_design(specification, table.assign(**{"(tau)": values}), reading)


def checkpoint_for(path: PathLike, fit_name: str) -> Path:
    """Each of a call's several fits has its own checkpoint, beside the one that was named."""
    target = check_writable(path)
    return target.with_stem(f"{target.stem}-{fit_name}")


def fit_each_order(specification: Specification, data: object, options: Options) -> Any:
    """One Fit, or a dict of them by order when tau is a list."""
    tau: object = specification.tau
    if not isinstance(tau, Iterable) or isinstance(tau, str | Mapping | pd.Series):
        return fit_model(specification, data, options)
    if not (orders := check_probabilities("tau", tau)):
        raise PyBeQutError("tau is an empty list; give at least one order between 0 and 1.")
    table, fits = as_table(data, group_of(replace(specification, tau=orders[0]))), {}
    for order in orders:
        own = options.copy()
        if (path := options.get("checkpoint")) is not None:
            own["checkpoint"] = checkpoint_for(path, f"tau{order}")
        fits[order] = fit_model(replace(specification, tau=order), table, own)
    return fits


def fit_model(specification: Specification, data: object, options: Options) -> Fit:
    options = with_defaults(options)
    make_schedule(options)
    design = _design_of_first_checkpoint(specification, data, options["checkpoint"])
    design = design or design_for(specification, data)
    return fit_design(design, resolve_priors(options["priors"], design), options)


def _design_of_first_checkpoint(
    specification: Specification, data: object, path: PathLike | None
) -> Design | None:
    """A run that began under the first reading of formulas has to end under it."""
    if path is None or not checkpoint.holds_run_of_format_1(path):
        return None
    try:
        with warnings.catch_warnings(action="ignore"):
            design = design_for(specification, data, FIRST_READING)
    except (PyBeQutError, FormulaicError):
        return None
    if not differs_today(design):
        return None
    warn(
        f"The checkpoint {path} began under an earlier reading of the formulas, which this fit "
        "keeps. Today's reading, which is R's, differs: to get it, use a new checkpoint."
    )
    return design


def fit_design(design: Design, priors: ResolvedPriors, options: Options) -> Fit:
    began = time.process_time()
    schedule = make_schedule(options)
    targets = make_targets(options, schedule.iterations)
    formulation = choose_formulation(design, options["formulation"])
    check_job_fits(design, schedule, formulation)
    if options["start"] is not None and not isinstance(options["start"], Fit):
        raise PyBeQutError(f"start must be an earlier Fit; got {type(options['start']).__name__}.")
    with sampling.execution_for(options, design, priors, schedule, None) as (execution, schedule):
        plan = _checked_plan(design, priors, formulation)
        starts = plan.starts(schedule.chains, schedule.seed)
        if earlier := options["start"]:
            starts = [_borrow(start, k, design, earlier) for k, start in enumerate(starts)]
        posterior, record = sampling.sample(plan, schedule, targets, execution, starts)
    spent = record.cpu_seconds + time.process_time() - began
    return Fit(posterior, replace(record, cpu_seconds=spent))


def _checked_plan(design: Design, priors: ResolvedPriors, formulation: str) -> sampling.Plan:
    try:
        with np.errstate(all="ignore"):
            approximation = approximate(design, priors)
            check_spread(design, approximation)
            warn_of_conflict(design, priors, approximation)
            return sampling.make_plan(design, priors, approximation, formulation)
    except np.linalg.LinAlgError:
        raise PyBeQutError(
            "The preliminary fit broke down. Look for extreme values and nearly collinear "
            f"columns, and use {option('priors', 'auto')} unless the data are scaled to about "
            "1 to 15."
        ) from None


def _borrow(start: Values, chain: int, design: Design, earlier: Fit) -> Values:
    """Take the earlier fit's final draws wherever the terms, and any subjects, are the same."""
    theirs, draws = earlier._posterior.design, earlier._posterior.draws
    if theirs.response_name != design.response_name:
        raise PyBeQutError(f"start is a fit of {theirs.response_name}, another response.")
    shared = []
    for name, part in design.parts.items():
        other = theirs.parts.get(name)
        if other and (other.kind, other.fixed_terms) == (part.kind, part.fixed_terms):
            shared.append(part.symbols.coefficients)
            same_effects = (other.random_terms, other.blocks) == (part.random_terms, part.blocks)
            if same_effects and theirs.subjects.equals(design.subjects):
                shared += part.symbols[1:]
    borrowed = {name: draws.last[name][chain % draws.shape[0]] for name in shared if name in start}
    if not borrowed:
        raise PyBeQutError("start has no part with the same terms as this model's. Leave it out.")
    return start | borrowed


def describe_program(specification: Specification, data: object, options: Options) -> BugsProgram:
    options = with_defaults(options)
    schedule, design = make_schedule(options), design_for(specification, data)
    formulation = choose_formulation(design, options["formulation"])
    with sampling.one_blas_thread():
        plan = _checked_plan(design, resolve_priors(options["priors"], design), formulation)
    inits = [plan.program.inits(start) for start in plan.starts(schedule.chains, schedule.seed)]
    return BugsProgram(plan.program.code, plan.program.data, inits)
