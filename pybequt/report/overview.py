"""What is said about a fit wherever it is shown, and its plain-text form."""

import textwrap
from dataclasses import dataclass

import numpy as np
import pandas as pd

from pybequt.posterior import summaries
from pybequt.posterior.posterior import Posterior
from pybequt.posterior.record import Record
from pybequt.priors.describe import describe_priors
from pybequt.specification import MODELS


@dataclass(frozen=True)
class Overview:
    """`parts` holds the formatted rows of the summary, each led by its parameter."""

    title: str
    facts: list[tuple[str, str]]
    priors_label: str
    priors: list[tuple[str, str]]
    columns: list[str]
    parts: dict[str, list[list[str]]]
    converged: bool
    convergence: str


def _formatted(row: pd.Series) -> list[str]:
    """Estimates to the third digit of their sd, which is more than the draws can tell."""
    digits = 2 - int(np.floor(np.log10(row["sd"]))) if row["sd"] > 0 else 3
    style = f".{max(digits, 0)}f" if digits < 8 else ".3e"
    estimates = [format(value, style) for value in row.iloc[:5]]
    return [*estimates, f"{row['ess_bulk']:.0f}", f"{row['ess_tail']:.0f}", f"{row['r_hat']:.3f}"]


def overview(posterior: Posterior, record: Record, table: pd.DataFrame) -> Overview:
    design, schedule = posterior.design, record.schedule
    model = design.specification.model
    facts = [(name, str(value)) for name, value in design.specification.stated().items()][1:]
    subjects = f" of {len(design.subjects):,} subjects ({design.group})" * bool(design.group)
    dropped = f"; {design.dropped:,} dropped for missing values" * bool(design.dropped)
    sampler = f"{record.formulation} formulation" if record.engine == "jags" else "Numba engine"
    facts += [
        ("data", f"{len(design.y):,} rows{subjects}{dropped}"),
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
        parts.setdefault(parameter.part.capitalize(), []).append([name, *_formatted(row)])
    problem = summaries.convergence_problem(table, schedule.chains, schedule.iterations)
    return Overview(
        title=f"{MODELS[model].title} ({model.upper()})",
        facts=facts,
        priors_label=record.priors.label,
        priors=list(describe_priors(posterior.model, record.priors)),
        columns=list(table.columns),
        parts=parts,
        converged=problem is None,
        convergence=problem
        or f"Converged: the largest R-hat is {table['r_hat'].max():.3f} and the smallest bulk ESS "
        f"is {table['ess_bulk'].min():,.0f}.",
    )


def as_text(about: Overview) -> str:
    lines = [about.title, *(f"  {name:<12}{text}" for name, text in about.facts)]
    lines += [
        "",
        f"Priors ({about.priors_label})",
        *(f"  {name:<12}{text}" for name, text in about.priors),
    ]
    rows = [["", *about.columns], *(row for part in about.parts.values() for row in part)]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for part, own in about.parts.items():
        lines.append("")
        for name, *cells in [
            [part, *about.columns],
            *([f"  {name}", *cells] for name, *cells in own),
        ]:
            numbers = (cell.rjust(width + 2) for cell, width in zip(cells, widths[1:], strict=True))
            lines.append(name.ljust(max(widths[0], 8) + 2) + "".join(numbers))
    return "\n".join([*lines, "", textwrap.fill(about.convergence, 100)])
