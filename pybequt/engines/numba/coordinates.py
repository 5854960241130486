"""The sampler's coordinates, and the maps between them and the user's parameters.

The sampler works on the orthonormal columns of the preliminary fit, with the response in units of
its sd. `kernels/structures.py` gives the order of θ.
"""

import math

import numpy as np
from scipy.linalg import block_diag

from pybequt.design import Matrices
from pybequt.engines.numba.batches import Batches
from pybequt.engines.numba.kernels.lanes import WIDTH
from pybequt.engines.numba.kernels.measurements import LOGISTIC_PRECISION
from pybequt.model.effects import EffectBlock
from pybequt.model.model import Model
from pybequt.preliminary import Approximation
from pybequt.preliminary.absorption import split_coefficients
from pybequt.preliminary.survival import hazard_parameters, hazard_vector
from pybequt.specification import SYMBOLS
from pybequt.support.arrays import Array, Values, block_slices, matrix_root

# Without random effects, rows are dealt out to lanes that stand in for subjects, this many to each.
_ROWS_TO_A_LANE = 256


class Coordinates:
    """The workspace's coefficients are `to_working` times θ's, and its effects `units * e`.

    `model` has a single grouping factor. With `holds_coefficients`, only its covariance moves.
    """

    def __init__(
        self, model: Model, approximation: Approximation, holds_coefficients: bool
    ) -> None:
        self.model, self.workspace = model, approximation.workspace
        parts, (n, self.effects, _) = self.workspace.parts, approximation.response.shape
        self.unit = float(self.workspace.y.std())
        self.subject = self.workspace.subject
        if not self.effects:
            rows = len(self.subject)
            lanes = min(rows, WIDTH * -(-rows // (WIDTH * _ROWS_TO_A_LANE)))
            self.subject = np.arange(rows) * lanes // rows
        self.batches = Batches(self.subject)
        self.units = np.ones(self.effects)
        self.units[parts["location"].effects] = self.unit

        # A hazard that shares the effects would see them move with an absorbed coefficient.
        all_free = holds_coefficients or "shared" in model.design.specification.associations
        splits = {n: split_coefficients(model.design, approximation, n, all_free) for n in parts}
        free, absorbed = (tuple(own[k].shape[1] for own in splits.values()) for k in (0, 1))
        hazard = sum(math.prod(p.shape) for p in model.population if p.part == "survival")
        spans = block_slices((*free, hazard, *absorbed))
        self.free = dict(zip(parts, spans, strict=False))
        self.hazard = spans[len(parts)]
        self.absorbed = dict(zip(parts, spans[len(parts) + 1 :], strict=True))
        self.coefficients = spans[-1].stop
        self.moving = slice(self.coefficients if holds_coefficients else 0, None)
        self.absorbs = np.zeros((len(self.batches.place), self.effects, max(absorbed)))
        self.to_working = np.zeros((len(approximation.coefficients), self.coefficients))
        for name, (of_free, of_absorbed, absorbs) in splits.items():
            unit = self.unit if name == "location" else 1.0
            self.to_working[parts[name].coefficients, self.free[name]] = unit * of_free
            self.to_working[parts[name].coefficients, self.absorbed[name]] = unit * of_absorbed
            self.absorbs[:n, parts[name].effects, : absorbs.shape[2]] = absorbs

        # Each effect's set of correlated effects, or -1 if it is logistic.
        self.groups = np.full(self.effects, -1)
        for block in (block for block in model.blocks if block.is_normal):
            sets = np.repeat(np.arange(len(block.sizes)), block.sizes)
            self.groups[self.of_block(block)] = self.groups.max() + 1 + sets
        self.entries = np.argwhere(
            np.tril((self.groups[:, None] == self.groups) & (self.groups >= 0))
        )
        self.size = self.coefficients + len(self.entries)
        # The hazard's time is in a unit of its own, which unties its intercept from its shape.
        events = model.design.survival
        self.log_time_unit = float(np.log(events.follow_up).mean()) if events else 0.0
        # To the user's scale: every part's effects, then every part's coefficients.
        self.effect_basis = block_diag(*(p.random_basis for p in parts.values())) * self.units
        self.fixed_basis = block_diag(*(p.fixed_basis for p in parts.values())) @ self.to_working

    def of_block(self, block: EffectBlock) -> Array:
        """Where a block's effects are among e."""
        return block.stacked({n: np.r_[self.workspace.parts[n].effects] for n in block.parts})

    def inputs_of(self, name: str, rows: Matrices) -> tuple[Array, Array]:
        """Which inputs a part's predictor takes, and their columns for these working rows."""
        part, free = self.workspace.parts[name], self.free[name]
        unit = self.unit if name == "location" else 1.0
        fixed = rows.fixed @ self.to_working[part.coefficients, free] / unit
        return np.r_[part.effects, self.effects + np.r_[free]], np.hstack([rows.random, fixed])

    def shift_hazard(self, vector: Array, sign: int) -> Array:
        """Take each cause's intercept into the hazard's unit of time, or with −1 out of it."""
        causes = self.model.design.survival.causes if self.model.design.survival else 0
        by_cause = vector.reshape(*vector.shape[:-1], causes, -1).copy()
        by_cause[..., 0] += sign * np.exp(by_cause[..., -1]) * self.log_time_unit
        return by_cause.reshape(vector.shape)

    def from_working(self, coefficients: Array) -> Array:
        """The columns of `to_working` are orthogonal. The hazard's entries are left at zero."""
        lengths = (self.to_working**2).sum(axis=0)
        return np.asarray(coefficients @ self.to_working / np.where(lengths > 0, lengths, 1))

    def centred(self, theta: Array, effects: Array) -> Array:
        result = effects.copy()
        for name, own in self.absorbed.items():
            span = self.workspace.parts[name].effects
            result[:, span] += self.absorbs[:, span, : own.stop - own.start] @ theta[own]
        return result

    def root(self, theta: Array) -> Array:
        """C, for θ with any leading axes."""
        root = np.zeros((*theta.shape[:-1], self.effects, self.effects))
        root[..., self.entries[:, 0], self.entries[:, 1]] = theta[..., self.coefficients :]
        return root

    def precision(self, theta: Array) -> Array:
        """Σ⁻¹, in which a logistic effect counts as normal."""
        inverse = np.linalg.inv(
            self.root(theta) + np.diag(self.groups < 0) / np.sqrt(LOGISTIC_PRECISION)
        )
        return np.asarray(inverse.T @ inverse)

    def from_user(self, point: Values) -> tuple[Array, Array]:
        """θ, and the effects e of each subject."""
        coefficients = np.zeros(len(self.to_working))
        effects, covariance = (
            np.zeros((len(self.batches.place), self.effects)),
            np.eye(self.effects),
        )
        for name, part in self.workspace.parts.items():
            if part.fixed_basis.size:
                value = point[SYMBOLS[name].coefficients]
                coefficients[part.coefficients] = np.linalg.solve(part.fixed_basis, value)
        for block in self.model.blocks:
            effects[:, (own := self.of_block(block))] = block.effects(point)
            if block.is_normal:
                covariance[np.ix_(own, own)] = block.covariance(point)
        root = np.linalg.solve(self.effect_basis, matrix_root(covariance))
        triangle = np.linalg.qr(root.T, mode="r") if self.effects else root
        root = np.transpose(triangle) * np.sign(np.diag(triangle))
        theta = np.append(self.from_working(coefficients), root[tuple(self.entries.T)])
        if self.model.events:
            theta[self.hazard] = self.shift_hazard(hazard_vector(point), 1)
        return theta, np.linalg.solve(self.effect_basis, effects.T).T

    def to_user(self, thetas: Array, effects: Array) -> Values:
        """Draws of θ, and of e as draws × subjects × effects, as the model's parameters."""
        values, roots = {}, self.effect_basis @ self.root(thetas)
        for name, part in self.workspace.parts.items():
            basis, own = self.fixed_basis[part.coefficients], part.effects
            values[SYMBOLS[name].coefficients] = _times(thetas[:, : self.coefficients], basis)
            values[SYMBOLS[name].effects] = _times(effects[..., own], self.effect_basis[own, own])
        for block in self.model.blocks:
            root = roots[:, self.of_block(block)]
            values |= block.covariance_pieces((root[:, :, None] * root[:, None]).sum(axis=-1))
        if self.model.events:
            values |= hazard_parameters(self.model, self.shift_hazard(thetas[:, self.hazard], -1))
        return {parameter.key: values[parameter.key] for parameter in self.model.parameters}


def _times(draws: Array, basis: Array) -> Array:
    """`draws @ basis.T`. BLAS would round it according to how many draws arrive together."""
    result = np.zeros((*draws.shape[:-1], len(basis)))
    for r, c in np.argwhere(basis):
        result[..., r] += basis[r, c] * draws[..., c]
    return result
