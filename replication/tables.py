"""The tables of docs/replication.md, as data frames of text."""

import re

import numpy as np
import pandas as pd

from replication.comparisons import (
    BEYOND_CHANCE,
    PAPER_WINS,
    engine_gaps,
    results,
    with_gaps,
)
from replication.plan import BEQUT_PRIORS, DEFAULT_PRIORS, ON_JAGS, STUDIES


def size(name: str) -> str:
    scenario = results(name).scenario
    return f"{scenario.n} × {scenario.m}"


def _cell(text: str, is_bold: bool) -> str:
    return f"**{text}**" if is_bold else text


def _by_parameter(columns: dict[str, pd.Series]) -> pd.DataFrame:
    return pd.DataFrame(columns).rename("`{}`".format).rename_axis("parameter")


def beside_the_paper(column: str) -> pd.DataFrame:
    cells = {}
    for name in BEQUT_PRIORS:
        table = with_gaps(results(name))
        if column == "mean":
            cells["true"] = table["true"].map("{:g}".format)
        cells[size(name)] = table.apply(
            lambda row: _cell(
                f"{row[column]:.3f} ({row[f'paper_{column}']:.3f})",
                abs(row[f"{column}_gap"]) > BEYOND_CHANCE,
            ),
            axis=1,
        )
    return _by_parameter(cells)


def fits() -> pd.DataFrame:
    rows = {}
    for name in STUDIES:
        every = results(name).fits()
        aldrm, others = (
            every[(every["model"] == "aldrm") == is_aldrm] for is_aldrm in (True, False)
        )
        rows[f"`{name}`"] = {
            "ALDRMs": len(aldrm),
            "unconverged": (aldrm["status"] == "unconverged").sum(),
            "median iterations": f"{aldrm['iterations'].median():,.0f}",
            "median worst ESS": f"{aldrm['ess'].median():.0f}",
            "LSLQMMs and LSMMs": len(others),
            "of those, unconverged": (others["status"] == "unconverged").sum(),
            "failed": (every["status"] == "failed").sum(),
            "CPU minutes": f"{every['cpu_seconds'].sum() / 60:.0f}",
        }
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("folder")


def selection() -> pd.DataFrame:
    cells = {}
    for name in (name for name, study in BEQUT_PRIORS.items() if study.selection):
        m = results(name).scenario.m
        wins = results(name).wins()
        shares = wins[["aldrm", "lslqmm", "lsmm"]].map("{:.2f}".format).agg(", ".join, axis=1)
        paper = pd.Series(PAPER_WINS[m]).map(" ({:.2f})".format)
        cells[f"m = {m}, {wins['replicates'].iloc[0]} replicates"] = shares + paper.reindex(
            shares.index, fill_value=""
        )
    return pd.DataFrame(cells).rename_axis("criterion")


def default_coverage() -> pd.DataFrame:
    cells = {}
    for name in DEFAULT_PRIORS:
        coverage = results(name).estimates()["coverage"]
        error = np.sqrt(0.95 * 0.05 / results(name).counts().loc["aldrm", "converged"])
        flagged = {p: _cell(f"{c:.3f}", abs(c - 0.95) > 2 * error) for p, c in coverage.items()}
        cells[size(name)] = pd.Series(flagged | {"mean": f"{coverage.mean():.3f}"})
    return _by_parameter(cells).rename({"`mean`": "all"})


def default_variances() -> pd.DataFrame:
    cells = {}
    for name in DEFAULT_PRIORS:
        table = results(name).estimates()
        variances = table[[bool(re.search(r"\[(\d),\1]", name)) for name in table.index]]
        cells[size(name)] = variances.apply(
            lambda row: f"{row['bias'] / row['true']:+z.0%} ({row['bias'] / row['sd']:+z.1f})",
            axis=1,
        )
    return _by_parameter(cells)


def engines() -> pd.DataFrame:
    rows = {}
    for on_jags, on_numba in ON_JAGS.items():
        gaps = engine_gaps(on_jags, on_numba)
        by_parameter = gaps.groupby("parameter").mean()
        ratios = by_parameter["sd_ratio"]
        of_aldrm = results(on_jags).fits().query("model == 'aldrm'")
        rows[f"`{on_jags}`"] = {
            "data sets": gaps.index.get_level_values("replicate").nunique(),
            "JAGS's median worst ESS": f"{of_aldrm['ess'].median():.0f}",
            "largest gap in one fit, in errors": f"{gaps['errors'].abs().max():.1f}",
            "largest mean gap, in posterior sds": f"{by_parameter['sds'].abs().max():.2f}",
            "mean ratio of the sds": f"{ratios.min():.2f} to {ratios.max():.2f}",
        }
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("folder")


def tables() -> dict[str, pd.DataFrame]:
    return {
        **{column: beside_the_paper(column) for column in ("mean", "sd", "coverage")},
        "selection": selection(),
        "default coverage": default_coverage(),
        "default variances": default_variances(),
        "engines": engines(),
        "fits": fits(),
    }
