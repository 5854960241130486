"""How a part's covariance is sampled, as Omega = Phiᵀ·diag(d)·Phi on whitened effects.

Where the data say much about each subject, `d` and `Phi` are conjugate given the effects.
Where they say little, that update barely moves, because the effects just echo the covariance.
There the effects are *carried*: they shrink and swell with the covariance as their Gaussian
approximation says they should, and the covariance is slice-sampled with the coefficients.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pybequt.arrays import Array, Values, block_slices, matrix_root
from pybequt.design import Part
from pybequt.preliminary import Approximation
from pybequt.preliminary.approximation import expected_scale
from pybequt.priors.resolved import CovariancePrior

# The share of missing information from which carrying pays. It pays later beside skewness
# effects, which limit the mixing anyway and are the dearest to move.
_CARRY_ABOVE = {"location": 0.8, "scale": 0.7, "skewness": 0.8}
_BESIDE_SKEWNESS = 0.1


@dataclass(frozen=True)
class CovarianceLayout:
    """`whiten` takes working effects to about N(0, I), where the prior's basis is `prior_basis`.

    `missing` is the share of each whitened effect's variance that a subject's data leave open.
    """

    prior: CovariancePrior
    blocks: tuple[int, ...]
    whiten: Array
    prior_basis: Array
    missing: Array
    subjects: int
    carried: bool

    @property
    def pairs(self) -> list[tuple[int, int]]:
        """The positions below the diagonal at which effects may correlate."""
        spans = [range(block.start, block.stop) for block in block_slices(self.blocks)]
        return [(k, j) for span in spans for k in span for j in span if j < k]

    @property
    def sd(self) -> Array:
        """Rough posterior sds of log d and of the free entries of Phi."""
        known = 1 - self.missing
        of_phi = [self.subjects * known[k] * known[j] + 3 for k, j in self.pairs]
        return np.asarray(np.concatenate([self.subjects * known**2 / 2 + 1, of_phi]) ** -0.5)

    def data(self) -> dict[str, Any]:
        position = np.concatenate([np.arange(size) for size in self.blocks])
        df = self.prior.df - np.repeat(self.blocks, self.blocks) + position + 1
        data = {"basis": self.prior_basis, "scale": self.prior.scale}
        if self.carried:
            return data | {
                "missing": self.missing,
                "identity": np.eye(len(df)),
                "power": (df + position) / 2,
                "tail": (self.prior.hyper_shape or 0) + self.prior.df / 2,
                "zero_wishart": 0.0,
            }
        return data | {
            "df": df,
            "zero_phi": np.zeros(len(self.pairs)),
            "hyper_shape": self.prior.hyper_shape,
        }

    def inits(self, root: Array) -> Values:
        """From any root of the covariance of the working effects."""
        whitened = self.whiten @ root
        inverse_root = np.linalg.inv(matrix_root(whitened @ whitened.T))
        diagonal = np.diag(inverse_root)
        inits = {
            "d": diagonal**2,
            "phi": np.array([inverse_root[k, j] / diagonal[k] for k, j in self.pairs]),
        }
        if self.prior.hyper_shape is not None:
            as_prior = inverse_root @ self.prior_basis
            inits["hyper"] = expected_scale(self.prior, as_prior.T @ as_prior) / self.prior.scale
        return inits

    def carrier(self, d: Array, phi: Array) -> tuple[Array, Array]:
        """The two halves of the template's `carrier`: for the effects' mean, and their noise."""
        reliability = 1 / (self.missing * d + 1 - self.missing)
        lean = np.eye(len(d))
        for (k, j), value in zip(self.pairs, phi, strict=True):
            lean[k, j] = -value * self.missing[k] * d[k] * reliability[k]
        return lean * reliability, lean * np.sqrt(reliability)


def lay_out(part: Part, prior: CovariancePrior, approximation: Approximation) -> CovarianceLayout:
    working = approximation.workspace.parts[part.name]
    whiten = np.linalg.inv(matrix_root(approximation.covariances[part.name]))
    basis = whiten @ np.linalg.solve(working.random_basis, prior.basis)
    noise = (
        whiten @ matrix_root(approximation.effect_covariance)[:, working.effects, working.effects]
    )
    uncertainty = np.einsum("iak,ibk->ab", noise, noise) / len(noise)
    rotation, missing = np.zeros_like(whiten), np.zeros(len(whiten))
    for block in block_slices(part.blocks):
        missing[block], rotation[block, block] = np.linalg.eigh(uncertainty[block, block])
    skewness = approximation.workspace.parts.get("skewness")
    beside_skewness = skewness is not None and skewness.random_basis.size > 0
    carried = bool(missing.max() > _CARRY_ABOVE[part.name] + _BESIDE_SKEWNESS * beside_skewness)
    if not carried:
        # The conjugate prior splits into regressions only if its basis is lower triangular.
        for block in block_slices(part.blocks):
            rotation[block, block] = np.linalg.qr(basis[block, block][::-1, ::-1])[0][::-1, ::-1]
    return CovarianceLayout(
        prior=prior,
        blocks=part.blocks,
        whiten=rotation.T @ whiten,
        prior_basis=rotation.T @ basis,
        missing=np.clip(missing, 0, 0.995),
        subjects=len(noise),
        carried=carried,
    )
