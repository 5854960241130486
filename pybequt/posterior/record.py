"""How a fit's draws came about."""

from dataclasses import dataclass

from pybequt.priors.resolved import ResolvedPriors


@dataclass(frozen=True)
class Schedule:
    """What decides the draws. `seed` is the user's, or else the one that was drawn for them."""

    chains: int
    iterations: int
    burnin: int
    thin: int
    seed: int
    effects_mb: float

    @property
    def draws(self) -> int:
        return (self.iterations - self.burnin) // self.thin


@dataclass(frozen=True)
class Record:
    """`earlier_engines` made the first draws of a fit that another has extended."""

    priors: ResolvedPriors
    schedule: Schedule
    formulation: str
    code: str
    cpu_seconds: float
    engine: str
    earlier_engines: tuple[str, ...] = ()
