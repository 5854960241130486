"""A specification and a table make a Design."""

import numpy as np
import pandas as pd

from pybequt.design import checks
from pybequt.design.complete import complete_rows
from pybequt.design.encoding import Encoder, Variable, learn_encoder, learn_variable
from pybequt.design.formulas import R_READING, Formula, Reading, parse_formula
from pybequt.design.structure import Design, Part
from pybequt.design.survival import check_constant, learn_events, outcome_expressions, with_survival
from pybequt.design.values import positions, sorted_levels
from pybequt.errors import PyBeQutError, check_choice, check_probability, listed, named
from pybequt.specification import MODELS, Specification
from pybequt.support import limits

UNIFORM_SKEWNESS = "beta"
_NO_COLUMNS, _INTERCEPT = Encoder(False, (), {}), Encoder(True, (), {})


def build_design(
    specification: Specification, data: pd.DataFrame, reading: Reading = R_READING
) -> Design:
    """Learn the encoders from the data, apply them, and check the result."""
    formulas = parse_formulas(specification, reading)
    response = reading.expression(formulas["location"].response)
    group = grouping_column(specification, formulas)
    outcomes = outcome_expressions(formulas["survival"], reading) if "survival" in formulas else []
    variables = [response, *(v for formula in formulas.values() for v in formula.variables)]
    others = [n for n in (group, specification.time, specification.tau) if isinstance(n, str)]
    table = complete_rows(
        data, variables + outcomes, others, group, outcomes[1] if outcomes else None
    )
    if group and table[group].nunique() < 2:
        raise PyBeQutError(
            f"The grouping column {group!r} has one subject, {listed(table[group][:1])}; random "
            "effects need several."
        )
    if isinstance(specification.tau, str):
        _check_tau_column(table, specification.tau, group)
    outcome = learn_variable(response, table, numeric=True)
    if outcome.width != 1:
        raise PyBeQutError(f"The response {response.label} must be a single column.")
    parts = _parts(specification, formulas, table)
    design = assemble(specification, table, outcome, group, parts, len(data) - len(table))
    checks.check_design(design)
    if outcomes:
        design = with_survival(design, learn_events(design, formulas["survival"], outcomes))
    return design


def assemble(
    specification: Specification,
    table: pd.DataFrame,
    response: Variable,
    group: str | None,
    parts: dict[str, Part],
    dropped: int,
) -> Design:
    """Apply encoders, newly learnt or stored with a fit, to the complete rows."""
    labels = table[group].array if group else np.full(len(table), "all", dtype=object)
    levels = sorted_levels(labels if isinstance(labels, pd.Categorical) else np.asarray(labels))
    return Design(
        specification=specification,
        table=table,
        response=response,
        y=response.encode(table)[:, 0],
        group=group,
        subjects=pd.Index(levels, name=group),
        subject=positions(levels, labels),
        parts=parts,
        rows={name: part.encode(table) for name, part in parts.items()},
        dropped=dropped,
    )


def parse_formulas(
    specification: Specification, reading: Reading = R_READING
) -> dict[str, Formula]:
    check_choice("model", specification.model, MODELS)
    model = specification.model
    for argument in ("scale", "skewness", "tau", "survival", "time", "association"):
        given = getattr(specification, argument) is not None
        if given != (argument in MODELS[model].arguments):
            raise PyBeQutError(
                f"{model} {'takes no' if given else 'needs the argument'} {named(argument)}."
            )
    if specification.tau is not None and not isinstance(specification.tau, str):
        check_probability("tau", specification.tau)
    if specification.survival is not None:
        check_choice("association", specification.association, ("value", "shared"))
        if not isinstance(specification.time, str):
            raise PyBeQutError(
                f"{named('time')} must be the name of the column of measurement times."
            )
    uniform = isinstance(specification.skewness, str) and specification.skewness == UNIFORM_SKEWNESS
    texts = {
        "location": specification.formula,
        "scale": specification.scale,
        "skewness": None if uniform else specification.skewness,
        "survival": specification.survival,
    }
    formulas = {
        name: parse_formula(text, reading)
        for name, text in texts.items()
        if text is not None or name == "location"
    }
    if not formulas["location"].response:
        raise PyBeQutError(f"The formula {specification.formula!r} needs a response: 'y ~ …'.")
    for name in ("scale", "skewness"):
        if name in formulas and formulas[name].response:
            raise PyBeQutError(f"{named(name)} takes no response: start {texts[name]!r} at its ~.")
    return formulas


def grouping_column(specification: Specification, formulas: dict[str, Formula]) -> str | None:
    groups = list(dict.fromkeys(r.group for formula in formulas.values() for r in formula.random))
    if len(groups) > 1:
        raise PyBeQutError(f"All parts must share one grouping column; found {listed(groups)}.")
    if groups and specification.model == "lqm":
        raise PyBeQutError("lqm takes no random effects. Use lqmm.")
    if not groups and (specification.survival or specification.skewness == UNIFORM_SKEWNESS):
        raise PyBeQutError("This model needs subjects: add random effects such as (1 | id).")
    return groups[0] if groups else None


def group_of(specification: Specification, reading: Reading = R_READING) -> str | None:
    return grouping_column(specification, parse_formulas(specification, reading))


def _check_tau_column(table: pd.DataFrame, name: str, group: str | None) -> None:
    for value in table[name].unique():
        check_probability(f"tau (the column {name!r})", value)
    if group is None:
        raise PyBeQutError("A tau for each subject needs random effects such as (1 | id).")
    check_constant(table, [name], group, "tau takes one value for each subject.")


def _parts(
    specification: Specification, formulas: dict[str, Formula], table: pd.DataFrame
) -> dict[str, Part]:
    parts = {"location": _linear_part("location", formulas["location"], table)}
    parts["scale"] = Part("scale", "constant", _INTERCEPT)
    for name in ("scale", "skewness"):
        if name in formulas:
            parts[name] = _linear_part(name, formulas[name], table)
    if specification.tau is not None:
        parts["skewness"] = Part("skewness", "given", _NO_COLUMNS, tau=specification.tau)
    if specification.skewness == UNIFORM_SKEWNESS:
        parts["skewness"] = Part("skewness", "uniform", _NO_COLUMNS, (_INTERCEPT,), (1,))
    return parts


def _linear_part(name: str, formula: Formula, table: pd.DataFrame) -> Part:
    random = [learn_encoder(r.terms, table, limits.RANDOM_COLUMNS) for r in formula.random]
    blocks: list[int] = []
    for terms, encoder in zip(formula.random, random, strict=True):
        blocks += [len(encoder.names)] if terms.correlated else [1] * len(encoder.names)
    if sum(blocks) > limits.RANDOM_COLUMNS:
        raise PyBeQutError(
            f"The {name} has {sum(blocks)} random effects; the limit is {limits.RANDOM_COLUMNS}."
        )
    fixed = learn_encoder(formula.fixed, table, limits.FIXED_COLUMNS)
    return Part(name, "linear", fixed, tuple(random), tuple(blocks))
