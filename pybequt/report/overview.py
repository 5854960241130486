"""What is said about a fit wherever it is shown, and its plain-text form."""

import itertools
import textwrap
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from pybequt.assessment.assumptions import failures
from pybequt.assessment.cluster_scores import can_be_robust
from pybequt.assessment.clusters import outermost_factor
from pybequt.assessment.few_rows import few_rows_problem, thin_tail_problem
from pybequt.assessment.sandwich import bias_caution
from pybequt.design import Design
from pybequt.design.weights import effective_rows
from pybequt.errors import on_command_line
from pybequt.posterior import summaries
from pybequt.posterior.hazard_ratios import hazard_ratios
from pybequt.posterior.posterior import Posterior
from pybequt.posterior.record import Record
from pybequt.posterior.smooths import too_few_knots
from pybequt.priors.describe import describe_priors
from pybequt.report.wording import heading, location_meaning
from pybequt.specification import MODELS


@dataclass(frozen=True)
class Overview:
    """`parts` holds the formatted rows of the summary, each led by its parameter.

    `varcorr`, `hazard_ratios` and `robust` are such rows under a row of headings, or empty.
    `checks` gives each check's verdict, and `failures` the advice of those that fail.
    """

    title: str
    facts: list[tuple[str, str]]
    priors_label: str
    priors: list[tuple[str, str]]
    columns: list[str]
    parts: dict[str, list[list[str]]]
    varcorr: list[list[str]]
    hazard_ratios: list[list[str]]
    robust: list[list[str]]
    has_given_tau: bool
    reading: str
    cautions: list[str]
    checks: list[tuple[str, str]]
    failures: list[str]
    converged: bool
    convergence: str


def _formatted(row: pd.Series) -> list[str]:
    """Estimates to the third digit of their sd, which is more than the draws can tell."""
    digits = 2 - int(np.floor(np.log10(row["sd"]))) if row["sd"] > 0 else 3
    style = f".{max(digits, 0)}f" if digits < 8 else ".3e"
    styles = {"ess_bulk": ".0f", "ess_tail": ".0f", "r_hat": ".3f", "edf": ".1f"}
    return [
        "" if name == "edf" and np.isnan(value) else format(value, styles.get(name, style))
        for name, value in row.items()
    ]


def _with_heading(title: str, table: pd.DataFrame) -> list[list[str]]:
    rows = [[name, *_formatted(row)] for name, row in table.iterrows()]
    return [[title, *table.columns], *rows] if rows else []


def _which_interval(posterior: Posterior, shows_robust: bool) -> str:
    text = (
        "With a fixed tau the AL is only a working likelihood, so the posterior intervals of the "
        "coefficients can be too narrow. "
    )
    if posterior.design.is_weighted:
        text = "With weights this is a pseudo-posterior, whose own intervals can be too narrow. "
    if posterior.model.events:
        return f"{text}A joint model has no robust ones; read its intervals with that in mind."
    if outermost_factor(posterior.design) is None:
        return f"{text}Crossed factors have no robust ones; read the intervals with that in mind."
    if shows_robust or on_command_line():
        return f"{text}Quote the robust intervals."
    return f"{text}Quote the robust intervals of summary(robust=True)."


def _reading(posterior: Posterior) -> str:
    """How to read the table of estimates."""
    design = posterior.design
    text = f"The location is the {location_meaning(design)} of {design.response_name}."
    if design.specification.tau is not None and design.group:
        text += " That is each subject's own (conditional), and beta gives the typical subject's."
    elif design.specification.tau is not None:
        text += " That is the population's (marginal)."
    if design.smooth_parts:
        text += (
            " A smooth's row gives the sd of its bends, and its effective degrees of freedom (edf),"
            " of which a line has 1."
        )
    if design.specification.tau is not None:
        return text
    if design.parts["scale"].kind == "linear":
        text += " exp(xi) multiplies its spread."
    if "alpha" in posterior.draws.population:
        text += " A positive alpha lengthens the lower tail, and a negative one the upper."
    if design.is_autocorrelated:
        text += " A row's correlation with later ones falls by a factor of e every ar_range."
    if design.specification.nugget:
        text += " The share ar_nugget of its variation is noise."
    is_one_series = design.is_autocorrelated and not design.group
    if can_be_robust(posterior) and not (is_one_series or design.is_weighted):
        robust = "`pybequt summary --robust`" if on_command_line() else "summary(robust=True)"
        text += f" If the model is in doubt, {robust} has intervals that rely on it less."
    return text


def _hazard_ratios(posterior: Posterior) -> list[list[str]]:
    table = hazard_ratios(posterior, 0.95)
    rows = [
        [name, *(f"{ratio:#.3g}".rstrip(".") for ratio in row)] for name, row in table.iterrows()
    ]
    return [["Hazard ratios", "per unit", "2.5%", "97.5%", "sd", "per sd", "2.5%", "97.5%"], *rows]


def _counts(design: Design) -> Iterator[tuple[str, str]]:
    if design.factors:
        yield "groups", ", ".join(f"{len(f.levels):,} levels of {f.name}" for f in design.factors)
    if design.cluster is not None:
        yield "clusters", f"{design.cluster.max() + 1:,}"
    if (weight := design.response.weight) is not None:
        yield "weights", f"an effective sample of {effective_rows(weight):,.0f} rows"
    if design.response_encoder.censoring:
        side = design.response.side
        yield "censored", f"{(side < 0).sum():,} rows left, {(side > 0).sum():,} right"
    if survival := design.survival:
        censored, *events = np.bincount(survival.event.astype(int), minlength=survival.causes + 1)
        causes = [f" of cause {name}" for name in survival.encoders.causes] or [""]
        by_cause = ", ".join(
            f"{count:,}{cause}" for count, cause in zip(events, causes, strict=True)
        )
        yield "events", f"{by_cause}; {censored:,} subjects censored"


def _verdicts(checks: pd.DataFrame) -> Iterator[tuple[str, str]]:
    for name, row in checks.iterrows():
        verdict = "passes" if row["passes"] else "FAILS"
        if np.isnan(row["value"]):
            yield name, row["measure"]
        else:
            yield name, f"{verdict} ({row['measure']}: {row['value']:.2f})"


def overview(
    posterior: Posterior, record: Record, table: pd.DataFrame, checks: pd.DataFrame
) -> Overview:
    design = posterior.design
    schedule = record.schedule
    model = design.specification.model
    has_given_tau = design.specification.tau is not None
    extra = [name for name in table if name.startswith("robust_")]
    robust = table[["mean", *extra]].dropna().rename(columns=lambda n: n.removeprefix("robust_"))
    cautions = (
        [_which_interval(posterior, bool(extra))] if has_given_tau or design.is_weighted else []
    )
    problems = [bias_caution(table), thin_tail_problem(design), few_rows_problem(design)]
    cautions += filter(None, [*problems, too_few_knots(posterior)])
    table = table.drop(columns=extra)
    stated = design.specification.stated()
    if design.survival:
        stated["association"] = ", ".join(design.specification.associations)
    if clock := design.response_encoder.clock:
        unit = f", in {clock.unit}" if clock.unit else ""
        nugget = "with" if stated.pop("nugget") else "without"
        stated["autocorrelation"] = f"along {clock.column}{unit}, {nugget} a nugget"
    facts = [(name, str(value)) for name, value in stated.items()][1:]
    subjects = f" of {len(design.subjects):,} subjects ({design.group})" if design.group else ""
    dropped = f"; {design.dropped:,} dropped for missing values" if design.dropped else ""
    sampler = f"{record.formulation} formulation" if record.engine == "jags" else "Numba engine"
    facts += [
        ("data", f"{len(design.y):,} rows{subjects}{dropped}"),
        *_counts(design),
        ("sampling", (
            f"{schedule.chains} × {schedule.iterations:,} iterations, burn-in {schedule.burnin:,}, "
            f"thinning {schedule.thin}, seed {schedule.seed}, {sampler}"
        )),
    ]  # fmt: skip
    if posterior.draws.stride > 1:
        facts.append(
            ("effects", f"one in {posterior.draws.stride} draws kept; means and sds use all")
        )
    parts: dict[str, list[list[str]]] = {}
    for parameter, (name, row) in zip(summaries.entries(posterior), table.iterrows(), strict=True):
        parts.setdefault(heading(design, parameter.part), []).append([name, *_formatted(row)])
    problem = summaries.convergence_problem(table, schedule.chains, schedule.iterations)
    return Overview(
        title=MODELS[model].title + ("" if model == "joint_model" else f" ({model.upper()})"),
        facts=facts,
        priors_label=record.priors.label,
        priors=list(describe_priors(posterior.model, record.priors)),
        columns=list(table.columns),
        parts=parts,
        varcorr=_with_heading("Random effects", summaries.varcorr(posterior, 0.95)),
        hazard_ratios=_hazard_ratios(posterior) if design.survival else [],
        robust=_with_heading("Robust intervals", robust) if extra else [],
        has_given_tau=has_given_tau,
        reading=_reading(posterior),
        cautions=cautions,
        checks=list(_verdicts(checks)),
        failures=failures(checks),
        converged=problem is None,
        convergence=problem
        or f"Converged: the largest R-hat is {table['r_hat'].max():.3f} and the smallest bulk ESS "
        f"is {table['ess_bulk'].min():,.0f}.",
    )


def as_text(about: Overview) -> str:
    lines = [about.title, *(f"  {name:<11} {text}" for name, text in about.facts)]
    lines += [
        "",
        f"Priors ({about.priors_label})",
        *(f"  {name:<11} {text}" for name, text in about.priors),
    ]
    tables = [[[part, *about.columns], *rows] for part, rows in about.parts.items()]
    tables += filter(None, (about.varcorr, about.hazard_ratios, about.robust))
    rows = [row for table in tables for row in table]
    widths = [max(map(len, column)) + 2 for column in itertools.zip_longest(*rows, fillvalue="")]
    for table in tables:
        lines.append("")
        for k, (name, *cells) in enumerate(table):
            numbers = (cell.rjust(width) for cell, width in zip(cells, widths[1:], strict=False))
            lines.append((f"  {name}" if k else name).ljust(widths[0]) + "".join(numbers).rstrip())
    lines += ["", textwrap.fill(about.reading, 100)]
    lines += ["", "Checks", *(f"  {name:<16} {verdict}" for name, verdict in about.checks)]
    for paragraph in (*about.failures, *about.cautions, about.convergence):
        lines += ["", textwrap.fill(paragraph, 100)]
    return "\n".join(lines)
