"""How a part's covariance is sampled, as Omega = Phiᵀ·diag(d)·Phi on whitened effects.

Where the data say much about each subject, `d` and `Phi` are conjugate given the effects.
Where they say little, that update barely moves, because the effects just echo the covariance.
There the effects are partially non-centred: they shrink and swell with the covariance as their
Gaussian approximation says they should, and the covariance is slice-sampled with the coefficients.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pybequt.design import Part
from pybequt.engines.jags.collapsed.angles import UNIT
from pybequt.engines.jags.collapsed.missing_information import axes_of
from pybequt.engines.jags.uncertain_scale import scale_data, scale_inits
from pybequt.preliminary import Approximation
from pybequt.priors.resolved import CovariancePrior
from pybequt.support.arrays import Array, Values, block_pairs, block_slices, matrix_root

# The share of missing information from which non-centring pays. The scale is the cheapest part to
# move, and the skewness the dearest, since the other parts depend on it.
_NONCENTRE_ABOVE = {"location": 0.7, "scale": 0.5, "skewness": 0.93}
# A prior whose scale is uncertain lets a variance sink towards zero, where conjugate draws stick.
# That takes this share, and an estimate within so many standard errors of zero.
_SINKS_ABOVE = 0.65
_SINKS_WITHIN = 3.0
# Under a prior that is flat in the sds, a variance that is known only as well as from this many
# subjects has a long tail towards zero. Its coordinates are then this much wider.
_FEW_SUBJECTS = 20
_WIDENING = 2.5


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
    information: Array
    noncentred: bool

    @property
    def pairs(self) -> list[tuple[int, int]]:
        """The positions below the diagonal at which effects may correlate."""
        return block_pairs(self.blocks)

    @property
    def step(self) -> Array:
        """The size of one unit of a coordinate, in log d and in the free entries of Phi."""
        of_phi = [self.information[pair] for pair in self.pairs]
        steps = UNIT * np.append(np.diag(self.information) / 2, of_phi) ** -0.5
        may_vanish = self.prior.is_flat_in_sds and np.diag(self.information).min() < _FEW_SUBJECTS
        return np.asarray(steps * (_WIDENING if may_vanish else 1))

    def data(self) -> dict[str, Any]:
        position = np.concatenate([np.arange(size) for size in self.blocks])
        df = self.prior.df - np.repeat(self.blocks, self.blocks) + position + 1
        data = {"basis": self.prior_basis} | scale_data(self.prior)
        if not self.noncentred:
            return data | {"df": df, "zero_phi": np.zeros(len(self.pairs))}
        if self.prior.hyper_shape is not None:
            data["tail"] = (self.prior.hyper_df + self.prior.df) / 2
        return data | {
            "step": self.step,
            "missing": self.missing,
            "identity": np.eye(len(df)),
            "power": (df + position) / 2,
            "zero_wishart": 0.0,
        }

    def inits(self, root: Array) -> Values:
        """From any root of the covariance of the working effects."""
        whitened = self.whiten @ root
        inverse_root = np.linalg.inv(matrix_root(whitened @ whitened.T))
        diagonal = np.diag(inverse_root)
        as_prior = inverse_root @ self.prior_basis
        return {
            "d": diagonal**2,
            "phi": np.array([inverse_root[k, j] / diagonal[k] for k, j in self.pairs]),
        } | scale_inits(self.prior, as_prior.T @ as_prior)

    def rescaling(self, d: Array, phi: Array) -> tuple[Array, Array]:
        """The two halves of the template's `carrier`: for the effects' mean, and their noise."""
        reliability = 1 / (self.missing * d + 1 - self.missing)
        rotation = np.eye(len(d))
        for (k, j), value in zip(self.pairs, phi, strict=True):
            rotation[k, j] = -value * self.missing[k] * d[k] * reliability[k]
        return rotation * reliability, rotation * np.sqrt(reliability)


def should_noncentre(name: str, prior: CovariancePrior, missing: Array, subjects: int) -> bool:
    threshold = _NONCENTRE_ABOVE[name]
    if prior.hyper_shape is not None:
        near_zero = 1 - _SINKS_WITHIN * (2 / subjects) ** 0.5
        threshold = min(threshold, max(_SINKS_ABOVE, near_zero))
    return bool(missing.max() > threshold)


def lay_out(part: Part, prior: CovariancePrior, approximation: Approximation) -> CovarianceLayout:
    working = approximation.workspace.parts[part.name]
    root = matrix_root(approximation.effect_covariance)[:, working.effects, working.effects]
    whiten, missing, information = axes_of(
        part, prior, approximation, root @ root.transpose(0, 2, 1)
    )
    basis = whiten @ np.linalg.solve(working.random_basis, prior.basis)
    rotation = np.eye(len(whiten))
    noncentred = should_noncentre(part.name, prior, missing, len(root))
    if not noncentred:
        # The conjugate prior splits into regressions only if its basis is lower triangular.
        for block in block_slices(part.blocks):
            rotation[block, block] = np.linalg.qr(basis[block, block][::-1, ::-1])[0][::-1, ::-1]
    return CovarianceLayout(
        prior=prior,
        blocks=part.blocks,
        whiten=rotation.T @ whiten,
        prior_basis=rotation.T @ basis,
        missing=np.clip(missing, 0, 0.995),
        information=information,
        noncentred=noncentred,
    )
