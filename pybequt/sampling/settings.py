"""The sampling options that every fitting function takes, and their checks."""

import numbers
import os
from dataclasses import dataclass
from typing import TypedDict

import loky
import numpy as np

from pybequt.engines.choice import ENGINES
from pybequt.errors import PyBeQutError, check_choice, check_count, named
from pybequt.posterior.record import Schedule
from pybequt.priors.choices import FittedModel, Priors
from pybequt.support import limits


class Options(TypedDict, total=False):
    priors: str | Priors
    chains: int
    iterations: int
    burnin: int | None
    thin: int
    seed: int | None
    cores: int | None
    engine: str
    formulation: str
    progress: bool
    start: FittedModel | None
    checkpoint: str | os.PathLike[str] | None
    target_rhat: float | None
    target_ess: float | None
    max_iterations: int | None
    effects_mb: float


DEFAULTS: Options = {
    "priors": "auto",
    "chains": 3,
    "iterations": 40_000,
    "burnin": None,
    "thin": 10,
    "seed": None,
    "cores": None,
    "engine": "auto",
    "formulation": "auto",
    "progress": True,
    "start": None,
    "checkpoint": None,
    "target_rhat": None,
    "target_ess": None,
    "max_iterations": None,
    "effects_mb": limits.EFFECTS_MB,
}


@dataclass(frozen=True)
class Targets:
    rhat: float
    ess: float
    max_iterations: int


def check_seed(seed: object) -> int:
    if seed is None:
        return int(np.random.default_rng().integers(2**62))
    return check_count("seed", seed, least=0)


def check_cores(cores: object) -> int:
    return int(loky.cpu_count()) if cores is None else check_count("cores", cores)


def _check_above(name: str, value: object, least: float) -> float:
    if not isinstance(value, numbers.Real) or not float(value) > least:
        raise PyBeQutError(f"{named(name)} must be a number above {least:g}; got {value!r}.")
    return float(value)


def make_schedule(options: Options) -> Schedule:
    check_choice("engine", options["engine"], ("auto", *ENGINES))
    check_choice("formulation", options["formulation"], ("auto", "collapsed", "mixture"))
    chains = check_count("chains", options["chains"])
    iterations = check_count("iterations", options["iterations"])
    thin = check_count("thin", options["thin"])
    burnin = options["burnin"]
    burnin = iterations // 4 if burnin is None else check_count("burnin", burnin, least=0)
    if chains > limits.CHAINS:
        raise PyBeQutError(f"{named('chains')} must be from 1 to {limits.CHAINS}; got {chains}.")
    if burnin >= iterations:
        raise PyBeQutError(
            f"{named('burnin')} must be from 0 to {iterations - 1}, since {named('iterations')} "
            f"({iterations}) includes "
            f"it; got {burnin}."
        )
    if thin > iterations - burnin:
        raise PyBeQutError(
            f"{named('thin')} must be from 1 to {iterations - burnin}, the iterations after the "
            f"burn-in; got {thin}."
        )
    effects_mb = _check_above("effects_mb", options["effects_mb"], 0)
    return Schedule(chains, iterations, burnin, thin, check_seed(options["seed"]), effects_mb)


def make_targets(options: Options, iterations: int) -> Targets | None:
    rhat = options["target_rhat"]
    ess = options["target_ess"]
    cap = options["max_iterations"]
    if rhat is None and ess is None:
        if cap is not None:
            raise PyBeQutError(
                f"{named('max_iterations')} caps a target: give {named('target_rhat')} or "
                f"{named('target_ess')} too."
            )
        return None
    if cap is None:
        cap = max(iterations, min(10 * iterations, limits.ITERATIONS))
    else:
        cap = check_count("max_iterations", cap, iterations)
        limits.check_limit("max_iterations", cap, limits.ITERATIONS)
    return Targets(
        rhat=np.inf if rhat is None else _check_above("target_rhat", rhat, 1),
        ess=0.0 if ess is None else _check_above("target_ess", ess, 0),
        max_iterations=cap,
    )
