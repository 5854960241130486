"""The mixed-model equations for the effects of several grouping factors at once."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pybequt.support.arrays import Array


class RandomColumns(NamedTuple):
    """One factor's random columns, each row's level, and the precision of a level's effects."""

    random: Array
    level: Array
    precision: Array

    @property
    def levels(self) -> int:
        return int(self.level.max()) + 1

    def matrix(self) -> sparse.csr_array:
        rows, count = self.random.shape
        columns = (count * self.level[:, None] + np.arange(count)).ravel()
        entries = (self.random.ravel(), columns, count * np.arange(rows + 1))
        return sparse.csr_array(entries, shape=(rows, count * self.levels))


def regress_on_effects(
    factors: Sequence[RandomColumns], weight: Array, columns: Array
) -> tuple[list[Array], Array]:
    """The effects that each column would get as a response, and what they leave of the columns.

    Each factor's are levels × effects × columns. For nested factors the cost is linear in the rows.
    """
    if not factors or not columns.size:
        return [np.zeros((f.levels, len(f.precision), columns.shape[1])) for f in factors], columns
    # With the innermost levels eliminated first, the factorisation has no new entries.
    order = sorted(range(len(factors)), key=lambda k: -factors[k].levels)
    ordered = [factors[k] for k in order]
    random = sparse.hstack([factor.matrix() for factor in ordered], format="csr")
    priors = [sparse.kron(sparse.eye_array(factor.levels), factor.precision) for factor in ordered]
    weighted = random.T @ sparse.diags_array(weight)
    system = sparse.csc_array(weighted @ random + sparse.block_diag(priors))
    solution = sparse.linalg.splu(system, permc_spec="NATURAL", diag_pivot_thresh=0).solve(
        weighted @ columns
    )
    pieces = np.split(solution, np.cumsum([prior.shape[0] for prior in priors])[:-1])
    effects = [
        pieces[order.index(k)].reshape(f.levels, len(f.precision), -1)
        for k, f in enumerate(factors)
    ]
    return effects, columns - random @ solution
