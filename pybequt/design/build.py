"""A specification and a table make a Design."""

import numpy as np
import pandas as pd

from pybequt import limits
from pybequt.design import checks, columns
from pybequt.design.encoding import Encoder, learn_encoder, learn_variable, positions
from pybequt.design.expressions import WEAK_CONSTANTS, Expression, parse_expression
from pybequt.design.formulas import Formula, parse_formula
from pybequt.design.structure import Design, Part
from pybequt.design.survival import check_constant, outcome_expressions, with_survival
from pybequt.design.transforms import sorted_levels
from pybequt.errors import PyBeQutError, check_choice, check_probability, listed, warn
from pybequt.models import MODELS, Specification

UNIFORM_SKEWNESS = "beta"
_NO_COLUMNS, _INTERCEPT = Encoder(False, (), {}), Encoder(True, (), {})


def build_design(specification: Specification, data: pd.DataFrame) -> Design:
    formulas = parse_formulas(specification)
    response = parse_expression(formulas["location"].response)
    group = grouping_column(specification, formulas)
    variables = [response, *(v for formula in formulas.values() for v in formula.variables)]
    if "survival" in formulas:
        variables += outcome_expressions(formulas["survival"])
    named = [n for n in (group, specification.time, specification.tau) if isinstance(n, str)]
    table = _complete_rows(data, variables, named)

    labels = table[group].array if group else np.full(len(table), "all", dtype=object)
    levels = sorted_levels(labels if isinstance(labels, pd.Categorical) else np.asarray(labels))
    if group and len(levels) < 2:
        raise PyBeQutError(
            f"The grouping column {group!r} has one subject, {levels[0]!r}; random effects need "
            "several."
        )
    if isinstance(specification.tau, str):
        _check_tau_column(table, specification.tau, group)
    outcome = learn_variable(response, table, numeric=True)
    if outcome.width != 1:
        raise PyBeQutError(f"The response {response.label} must be a single column.")
    parts = _parts(specification, formulas, table)
    design = Design(
        specification=specification,
        table=table,
        response=outcome,
        y=outcome.encode(table)[:, 0],
        group=group,
        subjects=pd.Index(levels, name=group),
        subject=positions(levels, labels),
        parts=parts,
        rows={name: part.encode(table) for name, part in parts.items()},
        dropped=len(data) - len(table),
    )
    for name, part in parts.items():
        rows = design.rows[name]
        checks.check_columns(rows.fixed, part.fixed_terms, f"fixed effects of the {name}")
        checks.check_columns(rows.random, part.random_terms, f"random effects of the {name}")
    if not any(part.fixed_terms or part.random for part in parts.values()):
        raise PyBeQutError("The formulas leave nothing to estimate.")
    checks.check_response(design)
    return with_survival(design, formulas["survival"]) if "survival" in formulas else design


def parse_formulas(specification: Specification) -> dict[str, Formula]:
    check_choice("model", specification.model, MODELS)
    model = specification.model
    for argument in ("scale", "skewness", "tau", "survival", "time", "association"):
        given = getattr(specification, argument) is not None
        if given != (argument in MODELS[model].arguments):
            raise PyBeQutError(
                f"{model} {'takes no' if given else 'needs the argument'} {argument}."
            )
    if specification.tau is not None and not isinstance(specification.tau, str):
        check_probability("tau", specification.tau)
    if specification.survival is not None:
        check_choice("association", specification.association, ("value", "shared"))
        if not isinstance(specification.time, str):
            raise PyBeQutError("time must be the name of the column of measurement times.")
    uniform = isinstance(specification.skewness, str) and specification.skewness == UNIFORM_SKEWNESS
    texts = {
        "location": specification.formula,
        "scale": specification.scale,
        "skewness": None if uniform else specification.skewness,
        "survival": specification.survival,
    }
    formulas = {
        name: parse_formula(text)
        for name, text in texts.items()
        if text is not None or name == "location"
    }
    if not formulas["location"].response:
        raise PyBeQutError(f"The formula {specification.formula!r} needs a response: 'y ~ …'.")
    for name in ("scale", "skewness"):
        if name in formulas and formulas[name].response:
            raise PyBeQutError(f"{name} takes no response: start {texts[name]!r} at its ~.")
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


def _complete_rows(
    data: pd.DataFrame, variables: list[Expression], named: list[str]
) -> pd.DataFrame:
    used = [n for v in variables for n in v.columns if n in data or n not in WEAK_CONSTANTS]
    table = columns.select(data, dict.fromkeys([*used, *named]))
    if not len(table):
        raise PyBeQutError("The data have no rows.")
    missing = {name: columns.is_missing(table[name]) for name in table}
    incomplete = np.any(list(missing.values()), axis=0)
    counts = ", ".join(f"{rows.sum()} in {name!r}" for name, rows in missing.items() if rows.any())
    if incomplete.all():
        raise PyBeQutError(f"No row is complete. Missing values: {counts}.")
    if incomplete.any():
        warn(f"Dropped {incomplete.sum()} of {len(table)} rows with missing values ({counts}).")
    table = table[~incomplete]
    plain = {name: columns.plain(table[name]) for name in table}
    for name, values in plain.items():
        if values.dtype.kind == "O":
            columns.warn_of_lookalikes(name, values)
            if pd.api.types.infer_dtype(table[name]).startswith(("time", "period")):
                columns.refuse_dates(table[name])
        elif np.isinf(values).any():
            rows = listed(table.index[np.isinf(values)])
            raise PyBeQutError(f"The column {name!r} is infinite (inf) in rows {rows}.")
    return pd.DataFrame(plain, index=table.index)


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
