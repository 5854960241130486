"""The priors of a model with one grouping factor, in the sampler's coordinates."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from pybequt.engines.numba.coordinates import Coordinates
from pybequt.engines.numba.kernels.arrays import PriorArrays
from pybequt.engines.numba.kernels.buffers import Buffer
from pybequt.engines.numba.kernels.sparse import sparse_rows
from pybequt.engines.numba.layout import ThetaLayout
from pybequt.model import correlations
from pybequt.model.parameters import HAZARD, NormalPrior
from pybequt.priors.resolved import ResolvedPriors
from pybequt.support.arrays import Array


class _NormalPriors(NamedTuple):
    """The fields of `PriorArrays` with these names."""

    whiten: Array
    centre: Array
    per_shape: Array
    log_shape: Array


def _standardised(
    prior: NormalPrior, to_user: Array, per_shape: Array | None = None, log_shape: int = -1
) -> _NormalPriors:
    """For coefficients that are `to_user` times θ's."""
    size = len(prior.mean)
    per_shape = np.zeros(size) if per_shape is None else per_shape
    solved = np.linalg.solve(prior.root, np.column_stack([to_user, prior.mean, per_shape]))
    return _NormalPriors(solved[:, :-2], solved[:, -2], solved[:, -1], np.full(size, log_shape))


def _of_auxiliary_coefficients(
    coordinates: Coordinates, priors: ResolvedPriors
) -> Iterator[_NormalPriors]:
    """They stand in θ as standard normals under their default prior, which a user's may replace."""
    model = coordinates.model
    layout = coordinates.layout
    for part in dict.fromkeys(p.part for p in model.population if p.normal_prior):
        table = {p.name: p.normal_prior for p in model.coefficients_of(part) if p.normal_prior}
        places = np.concatenate([layout.places(name)[0] for name in table])
        to_user = block_diag(*(default.root for default in table.values()))
        origin = np.concatenate([default.mean for default in table.values()])
        prior = priors.coefficients[part]
        shifted = NormalPrior(prior.mean - origin, prior.root)
        yield _standardised(shifted, to_user @ np.eye(layout.n_coefficients)[places])


def _normal_priors(coordinates: Coordinates, priors: ResolvedPriors) -> _NormalPriors:
    layout = coordinates.layout
    identity = np.eye(layout.n_coefficients)

    def standard_normal(places: Array) -> _NormalPriors:
        return _standardised(
            NormalPrior(np.zeros(len(places)), np.eye(len(places))), identity[places]
        )

    blocks = [standard_normal(np.zeros(0, dtype=int))]
    for name, part in coordinates.workspace.parts.items():
        if prior := priors.coefficients.get(name):
            unpenalised = coordinates.fixed_basis[part.coefficients][: len(prior.mean)]
            blocks.append(_standardised(prior, unpenalised))
    blocks += _of_auxiliary_coefficients(coordinates, priors)
    for cause, (log_shape,) in enumerate(layout.places("shape")):
        per_shape = priors.per_shape.copy()
        per_shape[0] += coordinates.log_time_unit
        places = np.r_[layout.places("gamma")[cause], layout.places("association")[cause]]
        prior = priors.coefficients[HAZARD]
        blocks.append(_standardised(prior, identity[places], per_shape, log_shape))
        # A spline's coefficients stand in θ in units of their sd.
        blocks.append(standard_normal(layout.places("spline")[cause]))
    return _NormalPriors(*(np.concatenate(field) for field in zip(*blocks, strict=True)))


def _gamma_priors(layout: ThetaLayout, priors: ResolvedPriors) -> tuple[Array, Array]:
    shapes, rates = np.zeros((2, layout.n_coefficients))
    for name, gamma in priors.gammas.items():
        # A single σ is the scale's one coefficient.
        places = layout.free["scale"] if name == "sigma" else layout.places(name)
        shapes[places] = gamma.shape
        rates[places] = gamma.rate
    return shapes, rates


def _logistic_shapes(coordinates: Coordinates) -> dict[int, float]:
    """By the place in θ of each logit."""
    shapes: dict[int, float] = {}
    for name, parameter in coordinates.model.auxiliary.parameters.items():
        places = coordinates.layout.places(name).ravel()
        if parameter.kind == "correlations":
            shapes |= dict(zip(places, correlations.prior_shapes(len(places)), strict=True))
        elif parameter.uniform_prior:
            shapes |= dict.fromkeys(places, 1.0)
    return shapes


def _earlier_in_set(sets: Array) -> Array:
    """How many effects of its set come before each effect."""
    return np.asarray(np.tril(sets[:, None] == sets, -1).sum(axis=1))


def _later_in_set(sets: Array) -> Array:
    return _earlier_in_set(sets[::-1])[::-1]


def _spans_in_theta(coordinates: Coordinates, effects: Array) -> Array:
    """The places of the first and the last entry of each of these effects' rows of C."""
    rows = coordinates.root_entries[:, 0]
    ends = [np.searchsorted(rows, effects), np.searchsorted(rows, effects, side="right") - 1]
    return np.asarray(coordinates.layout.covariance.start + np.column_stack(ends))


def build_prior(coordinates: Coordinates, priors: ResolvedPriors) -> PriorArrays:
    q = coordinates.n_effects
    df, hyper_df = np.zeros((2, q))
    scale, hyper_rate = np.zeros((2, q, q))
    hyper_sets = np.full(q, -1)
    is_flat_in_sd = np.zeros(q, dtype=bool)
    for block in coordinates.model.normal_blocks:
        prior = priors.covariances[block.key]
        places = coordinates.of_block(block)
        square = np.ix_(places, places)
        root = np.linalg.solve(coordinates.effect_basis[square], prior.basis) * np.sqrt(prior.scale)
        df[places] = prior.df
        if prior.hyper_shape is None:
            scale[square] = root @ root.T
            continue
        is_flat_in_sd[places] = prior.is_flat_in_sds
        hyper_rate[square] = 2 * np.linalg.inv(root @ root.T)
        hyper_df[places] = prior.hyper_df + prior.df
        within_block = np.repeat(np.arange(len(prior.hyper_blocks)), prior.hyper_blocks)
        hyper_sets[places] = hyper_sets.max() + 1 + within_block

    normal = _normal_priors(coordinates, priors)
    gamma_shape, gamma_rate = _gamma_priors(coordinates.layout, priors)
    logistic = _logistic_shapes(coordinates)
    ordered = [p for p in coordinates.model.population if p.kind == "cutpoints"]
    posterior_df = df + coordinates.n_subjects
    return PriorArrays(
        whiten=sparse_rows(normal.whiten),
        centre=Buffer(normal.centre),
        per_shape=Buffer(normal.per_shape),
        log_shape=Buffer(normal.log_shape),
        precision=Buffer(normal.whiten.T @ normal.whiten),
        gamma_shape=Buffer(gamma_shape),
        gamma_rate=Buffer(gamma_rate),
        logistic=Buffer(np.array(list(logistic), dtype=int)),
        logistic_shape=Buffer(np.array(list(logistic.values()), dtype=float)),
        ordered=Buffer(coordinates.layout.places("cutpoint").ravel()),
        ordered_ends=Buffer(np.ravel([p.outer_cutpoints for p in ordered]).astype(float)),
        root_entries=Buffer(coordinates.root_entries),
        polar_rows=Buffer(_spans_in_theta(coordinates, np.flatnonzero(is_flat_in_sd))),
        sets=Buffer(coordinates.sets),
        chi_df=Buffer(posterior_df - _later_in_set(coordinates.sets)),
        # The determinants of the effects' densities and of Σ's, less the Jacobian of Σ by C.
        diagonal_power=Buffer(posterior_df + 1 + _earlier_in_set(coordinates.sets)),
        scale=Buffer(scale),
        hyper_sets=Buffer(hyper_sets),
        hyper_chi_df=Buffer(hyper_df - _later_in_set(hyper_sets)),
        hyper_df=Buffer(hyper_df),
        hyper_rate=Buffer(hyper_rate),
    )
