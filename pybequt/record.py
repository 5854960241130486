"""How a fit's draws came about."""

from dataclasses import dataclass

from pybequt.priors.resolved import ResolvedPriors
from pybequt.settings import Schedule


@dataclass(frozen=True)
class Record:
    priors: ResolvedPriors
    schedule: Schedule
    formulation: str
    code: str
    cpu_seconds: float
