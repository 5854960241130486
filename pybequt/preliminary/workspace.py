"""A design with its rows sorted by subject and its columns made orthonormal."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from pybequt.design import Design, Matrices
from pybequt.model.families.family import Family
from pybequt.model.model import Model
from pybequt.support.arrays import (
    Array,
    Values,
    block_orthonormaliser,
    block_slices,
    orthonormaliser,
)

# Skewness comes first because the other two parts depend on it, and not on each other.
PART_ORDER = ("skewness", "scale", "location")


@dataclass(frozen=True)
class WorkingPart:
    """The user's coefficients are `fixed_basis @ working ones`, and likewise the effects.

    `coefficients` and `effects` locate the part in the vectors that stack all parts.
    """

    rows: Matrices
    fixed_basis: Array
    random_basis: Array
    coefficients: slice
    effects: slice
    has_covariance: bool


@dataclass(frozen=True)
class Workspace:
    """Row j here is row `order[j]` of the design.

    Where other grouping factors' effects stand in the offsets, `blur` is their variance by part.
    """

    family: Family
    y: Array
    subject: Array
    starts: Array
    parts: dict[str, WorkingPart]
    order: Array
    side: Array | None
    blur: Values = field(default_factory=dict)

    @property
    def counts(self) -> Array:
        return np.diff(self.starts, append=len(self.y))

    @cached_property
    def effect_matrices(self) -> dict[str, sparse.csr_array]:
        """Each part's Z of the whole mixed model, with a column for each effect of each subject."""
        matrices = {}
        for name, part in self.parts.items():
            rows, size = part.rows.random.shape
            columns = self.subject[:, None] * size + np.arange(size)
            matrices[name] = sparse.csr_array(
                (part.rows.random.ravel(), columns.ravel(), np.arange(rows + 1) * size),
                shape=(rows, len(self.starts) * size),
            )
        return matrices

    def of_subjects(self, chosen: slice) -> "Workspace":
        """A run of consecutive subjects, sharing these arrays."""
        starts = self.starts[chosen]
        rows = slice(starts[0], starts[0] + self.counts[chosen].sum())
        parts = {name: replace(part, rows=part.rows[rows]) for name, part in self.parts.items()}
        subject = self.subject[rows] - chosen.start
        side = None if self.side is None else self.side[rows]
        return Workspace(
            self.family, self.y[rows], subject, starts - starts[0], parts, self.order[rows], side
        )

    def effect_sums(self, part: str, values: Array) -> Array:
        """Zᵢ′ times subject i's rows of `values`, for each i."""
        shape = (len(self.starts), self.parts[part].rows.random.shape[1], *values.shape[1:])
        return np.reshape(self.effect_matrices[part].T @ values, shape)

    def by_subject(self, values: Array) -> Array:
        return np.add.reduceat(values, self.starts, axis=0)


def canonical_order(design: Design) -> Array:
    """By subject, then by value, so that JAGS sees the rows in one order however they came."""
    columns = [c for rows in design.rows.values() for c in (*rows.fixed.T, *rows.random.T)]
    columns += [
        c for rows in design.rows.values() for z, k in rows.others.values() for c in (*z.T, k)
    ]
    # A subject's censored rows come first, so that the compiled engine meets them together.
    sides = [] if design.side is None else [design.side, design.side == 0]
    return np.lexsort([*columns, design.y, *sides, design.subject])


def build_workspace(model: Model) -> Workspace:
    design = model.design
    order = canonical_order(design)
    names = [name for name in PART_ORDER if name in design.parts]
    coefficients = block_slices(tuple(len(design.parts[n].fixed_terms) for n in names))
    effects = block_slices(tuple(len(design.parts[n].random_terms) for n in names))
    parts = {}
    for name, own_coefficients, own_effects in zip(names, coefficients, effects, strict=True):
        rows = design.rows[name][order]
        fixed = orthonormaliser(rows.fixed)
        random = block_orthonormaliser(rows.random, design.parts[name].blocks)
        working = Matrices(rows.fixed @ fixed, rows.random @ random, rows.offset)
        parts[name] = WorkingPart(
            working, fixed, random, own_coefficients, own_effects, design.parts[name].has_covariance
        )
    subject = design.subject[order]
    starts, side = np.flatnonzero(np.diff(subject, prepend=-1)), design.side
    side = None if side is None else side[order]
    return Workspace(model.family, design.y[order], subject, starts, parts, order, side)
