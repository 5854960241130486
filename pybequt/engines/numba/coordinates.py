"""The sampler's coordinates, and the maps between them and the user's parameters.

The sampler works on the orthonormal columns of the preliminary fit, with the response in units of
its sd. `kernels/structures.py` gives the order of θ.
"""

from typing import Any

import numpy as np
from scipy.linalg import block_diag

from pybequt.engines.numba.kernels.lanes import WIDTH
from pybequt.model.model import Model
from pybequt.preliminary import Approximation
from pybequt.preliminary.absorption import split_coefficients
from pybequt.support.arrays import Array, Values, block_slices, matrix_root

# Without random effects, rows are dealt out to lanes that stand in for subjects, this many to each.
_ROWS_TO_A_LANE = 256


class Batches:
    """Subjects in batches, from the most rows to the fewest, so that little has to be padded."""

    def __init__(self, subject: Array) -> None:
        counts = np.bincount(subject)
        self.order = np.argsort(-counts, kind="stable")
        self.place = np.argsort(self.order)
        self.count = -(-len(counts) // WIDTH)
        self.starts = np.append(0, np.cumsum(counts[self.order][::WIDTH]))
        self.first_rows = np.cumsum(counts) - counts
        own = self.place[subject]
        self.row = self.starts[own // WIDTH] + np.arange(len(subject)) - self.first_rows[subject]
        self.lane = own % WIDTH

    def of_subjects(self, values: Array) -> Array:
        """Subjects × … becomes batches × … × lanes."""
        padded = np.zeros((self.count * WIDTH, *values.shape[1:]))
        padded[self.place] = values
        return np.moveaxis(padded.reshape(self.count, WIDTH, *values.shape[1:]), 1, -1)

    def of(self, subjects: slice) -> tuple[Array, Any, Array]:
        """The index of these subjects in an array of batches × … × lanes."""
        batch, lane = np.divmod(self.place[subjects], WIDTH)
        return batch, ..., lane

    def to_subjects(self, values: Array) -> Array:
        """… × batches × effects × lanes becomes … × subjects × effects."""
        shape = (*values.shape[:-3], self.count * WIDTH, values.shape[-2])
        return np.take(np.swapaxes(values, -1, -2).reshape(shape), self.place, axis=-2)


class Coordinates:
    """The workspace's coefficients are `to_working` times θ's, and its effects `units * e`."""

    def __init__(self, model: Model, approximation: Approximation) -> None:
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
        is_shared = model.design.specification.association == "shared"
        splits = {n: split_coefficients(model.design, approximation, n, is_shared) for n in parts}
        free, absorbed = (tuple(own[k].shape[1] for own in splits.values()) for k in (0, 1))
        hazard = sum(p.shape[0] for p in model.population if p.part == "survival")
        spans = block_slices((*free, hazard, *absorbed))
        self.free = dict(zip(parts, spans, strict=False))
        self.hazard = spans[len(parts)]
        self.absorbed = dict(zip(parts, spans[len(parts) + 1 :], strict=True))
        self.coefficients = spans[-1].stop
        self.absorbs = np.zeros((len(self.batches.place), self.effects, max(absorbed)))
        self.to_working = np.zeros((len(approximation.coefficients), self.coefficients))
        for name, (of_free, of_absorbed, absorbs) in splits.items():
            unit = self.unit if name == "location" else 1.0
            self.to_working[parts[name].coefficients, self.free[name]] = unit * of_free
            self.to_working[parts[name].coefficients, self.absorbed[name]] = unit * of_absorbed
            self.absorbs[:n, parts[name].effects, : absorbs.shape[2]] = absorbs

        with_covariance = [name for name in parts if model.design.parts[name].has_covariance]
        self.groups = [
            (parts[name].effects.start + own.start, parts[name].effects.start + own.stop)
            for name in with_covariance
            for own in block_slices(model.design.parts[name].blocks)
        ]
        entries = [(r, c) for a, b in self.groups for r in range(a, b) for c in range(a, r + 1)]
        self.entries = np.array(entries, dtype=int).reshape(-1, 2)
        self.size = self.coefficients + len(entries)
        # To the user's scale: every part's effects, then every part's coefficients.
        self.effect_basis = block_diag(*(p.random_basis for p in parts.values())) * self.units
        self.fixed_basis = block_diag(*(p.fixed_basis for p in parts.values())) @ self.to_working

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

    def from_user(self, point: Values) -> tuple[Array, Array]:
        """θ, and the effects e of each subject."""
        coefficients = np.zeros(len(self.to_working))
        effects = np.zeros((len(self.batches.place), self.effects))
        root, hazard = np.zeros((self.effects, self.effects)), []
        for parameter in self.model.parameters:
            value, part = point[parameter.key], self.workspace.parts.get(parameter.part)
            if part is None:
                hazard += list(np.log(value) if parameter.kind == "positive" else value)
                continue
            own, basis = part.effects, self.effect_basis[part.effects, part.effects]
            if parameter.kind == "effects":
                effects[:, own] = np.linalg.solve(basis, value.T).T
            elif parameter.kind == "covariance":
                triangle = np.linalg.qr(np.linalg.solve(basis, matrix_root(value)).T, mode="r")
                root[own, own] = np.transpose(triangle) * np.sign(np.diag(triangle))
            else:
                coefficients[part.coefficients] = np.linalg.solve(part.fixed_basis, value)
        theta = np.append(self.from_working(coefficients), root[tuple(self.entries.T)])
        theta[self.hazard] = hazard
        return theta, effects

    def to_user(self, thetas: Array, effects: Array) -> Values:
        """Draws of θ, and of e as draws × subjects × effects, as the model's parameters."""
        values, roots = {}, self.effect_basis @ self.root(thetas)
        for parameter in self.model.parameters:
            part, hazard = self.workspace.parts.get(parameter.part), thetas[:, self.hazard]
            if part is None and parameter.kind == "positive":
                value = np.exp(hazard[:, -1:])
            elif part is None:
                value = hazard[:, parameter.prior_offset :][:, : parameter.shape[0]]
            elif parameter.kind == "effects":
                value = _times(
                    effects[..., part.effects], self.effect_basis[part.effects, part.effects]
                )
            elif parameter.kind == "covariance":
                own = roots[:, part.effects, part.effects]
                value = (own[:, :, None] * own[:, None]).sum(axis=-1)
            else:
                value = _times(thetas[:, : self.coefficients], self.fixed_basis[part.coefficients])
            values[parameter.key] = value
        return values


def _times(draws: Array, basis: Array) -> Array:
    """`draws @ basis.T`. BLAS would round it according to how many draws arrive together."""
    result = np.zeros((*draws.shape[:-1], len(basis)))
    for r, c in np.argwhere(basis):
        result[..., r] += basis[r, c] * draws[..., c]
    return result
