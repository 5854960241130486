"""What a study simulates and fits, and the work of one replicate."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pybequt.assessment import point_criteria
from pybequt.design.knots import with_knots
from pybequt.errors import check_choice, check_count, without_own_warnings
from pybequt.fitting import design_for, with_defaults
from pybequt.model.model import build_model
from pybequt.posterior import summaries
from pybequt.preliminary.knots import choose_knots
from pybequt.priors.resolve import resolve_priors
from pybequt.sampling.sampler import sample_model
from pybequt.sampling.settings import Options, make_schedule, make_targets
from pybequt.simulation import presets
from pybequt.simulation.generate import simulate_on
from pybequt.specification import PRESETS, Specification

COMPETITORS = ("aldrm", "lslqmm", "lsmm")


@dataclass(frozen=True, kw_only=True)
class Scenario:
    """A simulation scenario; the defaults are the paper's first.

    Parameters
    ----------
    n, m : int
        The subjects, and the rows of each, at equally spaced values of `time` in [0, 10].
    truth : mapping
        Changes any of the paper's true values. It must be complete if a formula is changed.
    formula, scale, skewness : str
        The model, in `id`, `time`, `x1` (normal) and `x2` (binary).
    priors : "bequt" or "auto"
        The priors of every fit.
    seed : int
        Decides the data and the draws of every replicate.
    chains, iterations, burnin, thin : int
        The length with which each fit starts.
    target_rhat, max_iterations : float, int
        A fit runs on until every R̂ meets the target. At the cap it counts as unconverged.
    engine : "auto", "jags" or "numba"
        The sampler of every fit.
    target_ess : float, optional
        A fit also runs on, up to the cap, until every bulk and tail ESS reaches this.

    Returns
    -------
    Scenario
        What `study` takes.
    """

    n: int = 200
    m: int = 50
    truth: Mapping[str, Any] = field(default_factory=dict)
    formula: str = presets.PAPER.formula
    scale: str = str(presets.PAPER.scale)
    skewness: str = str(presets.PAPER.skewness)
    priors: str = "bequt"
    seed: int = 0
    chains: int = 3
    iterations: int = 6_000
    burnin: int | None = None
    thin: int = 5
    target_rhat: float = 1.05
    max_iterations: int = 40_000
    engine: str = "auto"
    target_ess: float | None = None

    def __post_init__(self) -> None:
        for name, least in (("n", 2), ("m", 3), ("seed", 0)):
            object.__setattr__(self, name, check_count(name, getattr(self, name), least))
        check_choice("priors", self.priors, PRESETS)
        options = _options(self, self.seed)
        make_targets(options, make_schedule(options).iterations)


class Plan(NamedTuple):
    """A study with `few_levels` began under version 0.1, and keeps its default priors and knots."""

    scenario: Scenario
    few_levels: int | None = None


def specification(scenario: Scenario, model: str) -> Specification:
    skewness = scenario.skewness if model == "aldrm" else None
    tau = 0.5 if model == "lslqmm" else None
    return Specification(model, scenario.formula, scenario.scale, skewness, tau)


def has_paper_formulas(scenario: Scenario) -> bool:
    return specification(scenario, "aldrm") == presets.PAPER


def full_truth(scenario: Scenario) -> dict[str, Any]:
    return (presets.PAPER_TRUTH if has_paper_formulas(scenario) else {}) | dict(scenario.truth)


def _options(scenario: Scenario, seed: int) -> Options:
    options: Options = {
        "priors": scenario.priors,
        "chains": scenario.chains,
        "iterations": scenario.iterations,
        "burnin": scenario.burnin,
        "thin": scenario.thin,
        "target_rhat": scenario.target_rhat,
        "target_ess": scenario.target_ess,
        "max_iterations": scenario.max_iterations,
        "seed": seed,
        "engine": scenario.engine,
        "cores": 1,
        "progress": False,
    }
    return with_defaults(options)


def _entropy(scenario: Scenario, replicate: int, stream: int) -> np.random.SeedSequence:
    return np.random.SeedSequence(
        scenario.seed, spawn_key=(scenario.n, scenario.m, replicate, stream)
    )


def replicate_data(scenario: Scenario, replicate: int) -> pd.DataFrame:
    rng = np.random.default_rng(_entropy(scenario, replicate, 0))
    covariates = presets.paper_covariates(scenario.n, scenario.m, rng)
    return simulate_on(specification(scenario, "aldrm"), covariates, full_truth(scenario), rng)


def _rounded(value: float) -> float | None:
    return float(f"{value:.6g}") if np.isfinite(value) else None


def run_replicate(plan: Plan, replicate: int, model: str) -> dict[str, Any]:
    """Fit one model to one replicate. A failure is a result too, and is returned as one."""
    scenario, few_levels = plan
    outcome: dict[str, Any] = {"replicate": replicate, "model": model}
    seed = int(_entropy(scenario, replicate, 1 + COMPETITORS.index(model)).generate_state(1)[0])
    try:
        with without_own_warnings():
            data = replicate_data(scenario, replicate)
            design = design_for(specification(scenario, model), data)
            if few_levels is None:
                design = with_knots(design, choose_knots(design))
            built = build_model(design)
            priors = resolve_priors(scenario.priors, built, few_levels)
            options = _options(scenario, seed)
            # Nobody reads a replicate's warnings, so its priors are not checked against its data.
            posterior, record, table = sample_model(
                built, priors, options, None, checks_priors=False
            )
    except Exception as error:
        return outcome | {"status": "failed", "error": f"{type(error).__name__}: {error}"}
    criteria = point_criteria.point_criteria(point_criteria.in_sample(posterior))
    has_converged = (table["r_hat"] <= scenario.target_rhat).all()
    outcome |= {
        "status": "converged" if has_converged else "unconverged",
        "engine": record.engine,
        "iterations": record.schedule.iterations,
        "r_hat": _rounded(table["r_hat"].max()),
        "ess": _rounded(table["ess_bulk"].min()),
        "cpu_seconds": round(record.cpu_seconds, 1),
        "criteria": {name: _rounded(value) for name, value in criteria.items()},
    }
    if model == "aldrm":
        outcome["estimates"] = {
            f"{p.variable}[{','.join(map(str, p.position))}]": [
                _rounded(value) for value in table.loc[p.name, ["mean", "sd", "2.5%", "97.5%"]]
            ]
            for p in summaries.entries(posterior)
        }
    return outcome
