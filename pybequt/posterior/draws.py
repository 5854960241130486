"""The draws of a run, on the user's scale, with the random effects held to a budget."""

from dataclasses import dataclass

from pybequt.support.arrays import Values


@dataclass(frozen=True)
class Draws:
    """`population` and `effects` start with the axes (chain, draw), and `last` with the chain.

    `effects` holds draws 0, `stride`, 2·`stride`, …, while the effects' `mean` and `variance`
    cover every draw. A single σ is held as its logarithm, under "xi".
    """

    population: Values
    effects: Values
    stride: int
    mean: Values
    variance: Values
    last: Values

    @property
    def shape(self) -> tuple[int, int]:
        chains, draws = next(iter(self.population.values())).shape[:2]
        return chains, draws
