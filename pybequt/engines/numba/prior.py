"""The priors of a model with one grouping factor, in the sampler's coordinates."""

import numpy as np

from pybequt.engines.numba.coordinates import Coordinates
from pybequt.engines.numba.kernels.buffers import Buffer
from pybequt.engines.numba.kernels.structures import Prior
from pybequt.priors.resolved import ResolvedPriors
from pybequt.support.arrays import Array


def _of_causes(coordinates: Coordinates) -> Array:
    """Each cause's places in θ."""
    survival = coordinates.model.design.survival
    return np.r_[coordinates.hazard].reshape(survival.causes, -1) if survival else np.zeros((0, 0))


def _normal_priors(coordinates: Coordinates, priors: ResolvedPriors) -> Array:
    """Each row holds `whiten`, then `centre`, `per_shape` and `log_shape`."""
    identity = np.eye(coordinates.coefficients)
    rows = [np.zeros((0, len(identity) + 3))]

    def add(root: Array, to_user: Array, mean: Array, per_shape: Array, log_shape: int) -> None:
        whitened = np.linalg.solve(root, np.column_stack([to_user, mean, per_shape]))
        rows.append(np.column_stack([whitened, np.full(len(root), log_shape)]))

    for name, part in coordinates.workspace.parts.items():
        if prior := priors.coefficients.get(name):
            add(
                prior.root,
                coordinates.fixed_basis[part.coefficients],
                prior.mean,
                0 * prior.mean,
                -1,
            )
    for own in _of_causes(coordinates):
        prior, per_shape = priors.coefficients["survival"], priors.per_shape.copy()
        per_shape[0] += coordinates.log_time_unit
        add(prior.root, identity[own[: len(per_shape)]], prior.mean, per_shape, own[-1])
        # A spline's coefficients, in units of their sd, are standard normal.
        bends = own[len(per_shape) : -2]
        add(np.eye(len(bends)), identity[bends], 0.0 * bends, 0.0 * bends, -1)
    return np.vstack(rows)


def _gammas(coordinates: Coordinates, priors: ResolvedPriors) -> Array:
    gammas, causes = np.zeros((coordinates.coefficients, 2)), _of_causes(coordinates).astype(int)
    places: dict[str, Array] = {
        "sigma": np.r_[coordinates.free["scale"]],
        "shape": causes[:, -1:],
        "spline_sd": causes[:, -2:-1],
    }
    for name, gamma in priors.gammas.items():
        gammas[places[name]] = gamma.shape, gamma.rate
    return gammas


def _in_group(groups: Array) -> tuple[Array, Array]:
    """How many effects of its group come before each effect, and how many after."""
    together = groups[:, None] == groups
    return np.tril(together, -1).sum(axis=1), np.triu(together, 1).sum(axis=1)


def build_prior(coordinates: Coordinates, priors: ResolvedPriors) -> Prior:
    normal, count = _normal_priors(coordinates, priors), coordinates.effects
    (df, uncertain_df), (scale, rate) = np.zeros((2, count)), np.zeros((2, count, count))
    uncertain = np.full(count, -1)
    for block in (block for block in coordinates.model.blocks if block.is_normal):
        prior, own = priors.covariances[block.key], coordinates.of_block(block)
        square = np.ix_(own, own)
        root = np.linalg.solve(coordinates.effect_basis[square], prior.basis) * np.sqrt(prior.scale)
        df[own] = prior.df
        if prior.hyper_shape is None:
            scale[square] = root @ root.T
        else:
            rate[square], uncertain_df[own] = (
                2 * np.linalg.inv(root @ root.T),
                prior.hyper_df + prior.df,
            )
            sets = np.repeat(np.arange(len(prior.hyper_blocks)), prior.hyper_blocks)
            uncertain[own] = uncertain.max() + 1 + sets
    whiten, (before, after) = normal[:, :-3], _in_group(coordinates.groups)
    df += len(coordinates.absorbs)
    return Prior(
        whiten=Buffer(whiten),
        centre=Buffer(normal[:, -3]),
        per_shape=Buffer(normal[:, -2]),
        log_shape=Buffer(normal[:, -1].astype(int)),
        precision=Buffer(whiten.T @ whiten),
        gammas=Buffer(_gammas(coordinates, priors)),
        entries=Buffer(coordinates.entries),
        groups=Buffer(coordinates.groups),
        chi_df=Buffer(df - after),
        # The determinants of the effects' densities and of Σ's, less the Jacobian of Σ by C.
        power=Buffer(df + 1 + before),
        scale=Buffer(scale),
        uncertain=Buffer(uncertain),
        uncertain_chi_df=Buffer(uncertain_df - _in_group(uncertain)[1]),
        uncertain_df=Buffer(uncertain_df),
        uncertain_rate=Buffer(rate),
    )
