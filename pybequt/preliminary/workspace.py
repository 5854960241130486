"""A design with its rows sorted by subject and its columns made orthonormal."""

from dataclasses import dataclass, field, replace

import numpy as np
from scipy import sparse, special
from scipy.linalg import block_diag

from pybequt.design import Matrices, Part, Response
from pybequt.design.structure import canonical_order
from pybequt.design.units import smooth_units
from pybequt.model.families.family import Family
from pybequt.model.model import Model
from pybequt.model.parameters import HAZARD, Parameter
from pybequt.support.arrays import (
    Array,
    Values,
    block_orthonormaliser,
    block_slices,
    orthonormaliser,
)

# Skewness comes first because the other two parts depend on it, and not on each other.
PART_ORDER = ("skewness", "scale", "location")


class EffectMatrix:
    """A part's Z of the whole mixed model, with a column for each effect of each subject."""

    def __init__(self, random: Array, subject: Array) -> None:
        n_rows, self.n_effects = random.shape
        self.n_subjects = int(subject[-1]) + 1
        columns = subject[:, None] * self.n_effects + np.arange(self.n_effects)
        self._matrix = sparse.csr_array(
            (random.ravel(), columns.ravel(), np.arange(n_rows + 1) * self.n_effects),
            shape=(n_rows, self.n_subjects * self.n_effects),
        )
        # With few rows, transposing takes longer than the product.
        self._transposed = self._matrix.T

    def times(self, by_subject: Array) -> Array:
        """Zᵢ times subject i's vector or matrix, for all rows."""
        if not by_subject.size:
            return np.zeros((self._matrix.shape[0], *by_subject.shape[2:]))
        return np.asarray(self._matrix @ by_subject.reshape(-1, *by_subject.shape[2:]))

    def sums(self, by_row: Array) -> Array:
        """Zᵢ′ times subject i's rows of a vector or matrix, for each i."""
        shape = (self.n_subjects, self.n_effects, *by_row.shape[1:])
        if 0 in shape:
            return np.zeros(shape)
        return np.asarray(self._transposed @ by_row).reshape(shape)


@dataclass(frozen=True)
class WorkingPart:
    """The user's coefficients are `fixed_basis @ working ones`, and likewise the effects.

    `coefficients` and `effects` locate the part in the vectors that stack all parts.
    """

    rows: Matrices
    effect_matrix: EffectMatrix
    fixed_basis: Array
    random_basis: Array
    coefficients: slice
    effects: slice
    has_covariance: bool
    has_curves_by_level: bool


@dataclass(frozen=True)
class Workspace:
    """Row j here is row `order[j]` of the design.

    `auxiliary` holds rough values of the measurements' auxiliary parameters, such as ν, and of the
    smooths' sds.
    Where other grouping factors' effects stand in the offsets, `offset_variance` is their variance
    by part.
    """

    family: Family
    response: Response
    subject: Array
    starts: Array
    parts: dict[str, WorkingPart]
    order: Array
    auxiliary: Values
    offset_variance: Values = field(default_factory=dict)

    @property
    def y(self) -> Array:
        return self.response.y

    @property
    def counts(self) -> Array:
        return np.diff(self.starts, append=len(self.y))

    @property
    def sizes(self) -> tuple[int, int, int]:
        """The numbers of subjects, of one subject's effects, and of coefficients."""
        last = self.parts[PART_ORDER[-1]]
        return len(self.starts), last.effects.stop, last.coefficients.stop

    def of_subjects(self, chosen: slice) -> "Workspace":
        """A run of consecutive subjects, sharing these arrays."""
        starts = self.starts[chosen]
        if len(starts) == len(self.starts):
            return self
        rows = slice(starts[0], starts[0] + self.counts[chosen].sum())
        subject = self.subject[rows] - chosen.start
        parts = {}
        for name, part in self.parts.items():
            effect_matrix = EffectMatrix(part.rows.random[rows], subject)
            parts[name] = replace(part, rows=part.rows[rows], effect_matrix=effect_matrix)
        response = self.response[rows]
        order = self.order[rows]
        return Workspace(
            self.family, response, subject, starts - starts[0], parts, order, self.auxiliary
        )

    def by_subject(self, values: Array) -> Array:
        return np.add.reduceat(values, self.starts, axis=0)


def _fixed_basis(columns: Array, part: Part) -> Array:
    """With curves by level, each is orthonormal on its own, and so stays 0 at the other levels."""
    if not part.fixed.has_curves_by_level:
        return orthonormaliser(columns, part.fixed.n_penalised)
    curves = (columns[:, curve.penalised] for curve in part.fixed.curves)
    of_curves = (orthonormaliser(of_curve, of_curve.shape[1]) for of_curve in curves)
    return np.asarray(block_diag(orthonormaliser(columns[:, part.unpenalised]), *of_curves))


def build_workspace(model: Model) -> Workspace:
    design = model.design
    order = canonical_order(design)
    names = [name for name in PART_ORDER if name in design.parts]
    coefficients = block_slices(tuple(len(design.parts[n].fixed_terms) for n in names))
    effects = block_slices(tuple(len(design.parts[n].random_terms) for n in names))
    subject = design.subject[order]
    parts = {}
    for name, coefficient_span, effect_span in zip(names, coefficients, effects, strict=True):
        rows = design.rows[name][order]
        fixed = _fixed_basis(rows.fixed, design.parts[name])
        random = block_orthonormaliser(rows.random, design.parts[name].blocks)
        working = Matrices(rows.fixed @ fixed, rows.random @ random, rows.offset, {}, rows.families)
        parts[name] = WorkingPart(
            rows=working,
            effect_matrix=EffectMatrix(working.random, subject),
            fixed_basis=fixed,
            random_basis=random,
            coefficients=coefficient_span,
            effects=effect_span,
            has_covariance=design.parts[name].has_covariance,
            has_curves_by_level=design.parts[name].fixed.has_curves_by_level,
        )
    starts = np.flatnonzero(np.diff(subject, prepend=-1))
    auxiliary = _rough_auxiliary(model)
    response = design.response[order].at(auxiliary)
    return Workspace(model.family, response, subject, starts, parts, order, auxiliary)


def _rough_cutpoints(parameter: Parameter, category: Array) -> Array:
    """As if all rows had one normal distribution. Half a row more keeps an empty category open."""
    counts = np.bincount(category.astype(int) - 1, minlength=parameter.shape[0] + 3) + 0.5
    scores = special.ndtri(np.cumsum(counts)[:-1] / counts.sum())
    return np.asarray(np.interp(scores[1:-1], scores[[0, -1]], parameter.outer_cutpoints))


def _rough_auxiliary(model: Model) -> Values:
    """About the middle of each one's prior."""
    values = {}
    for name, parameter in model.auxiliary.parameters.items():
        if parameter.uniform_prior:
            values[name] = parameter.uniform_prior.from_logit(np.zeros(parameter.shape))
        elif parameter.gamma_prior and parameter.part != HAZARD:
            shape, rate = parameter.gamma_prior
            values[name] = np.full(parameter.shape, shape / rate)
        elif parameter.kind == "cutpoints":
            values[name] = _rough_cutpoints(parameter, model.design.y)
        elif parameter.kind == "smooth_sd":
            values[name] = smooth_units(model.design, parameter.part)
        elif parameter.kind == "correlations":
            values[name] = np.zeros(parameter.shape)
    return values
