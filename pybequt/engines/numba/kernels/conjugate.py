"""Exact draws given the centred effects. They leave the likelihood as it is, and so cost little."""

import numpy as np

from pybequt.engines.numba.kernels.lanes import kernel, same, total, where
from pybequt.engines.numba.kernels.matrices import cholesky, draw_inverse_wishart, invert_from_root
from pybequt.engines.numba.kernels.population import coefficient_prior, set_covariance
from pybequt.engines.numba.kernels.standardising import absorbed_part
from pybequt.engines.numba.kernels.structures import Effects, Point, Prior, Scratch


@kernel
def draw_covariances(
    effects: Effects, prior: Prior, at: Point, rng: np.random.Generator, work: Scratch
) -> None:
    count, squares = len(at.root), work.by_precision
    scale, rate, bartlett = work.matrices[0], work.matrices[1], work.matrices[2]
    for r in range(count):
        for c in range(r + 1):
            squares[r, c] = 0.0
            rate[r, c] = prior.uncertain_rate[r, c] + at.precision[r, c]
    for batch in range(len(at.centred)):
        for r in range(count):
            effect = at.centred[batch, r] - absorbed_part(effects, batch, r, at.theta)
            work.effects[r] = where(effects.is_subject[batch] > 0, effect, 0.0)
            for c in range(r + 1):
                squares[r, c] += work.effects[r] * work.effects[c]
    draw_inverse_wishart(rate, prior.uncertain, prior.uncertain_chi_df, rng, bartlett)
    invert_from_root(rate, count, scale)
    for r in range(count):
        for c in range(r + 1):
            own = scale[r, c] if prior.uncertain[r] >= 0 else prior.scale[r, c]
            scale[r, c] = own + total(squares[r, c])
    draw_inverse_wishart(scale, prior.groups, prior.chi_df, rng, bartlett)
    first = len(at.theta) - len(prior.entries)
    for k in range(len(prior.entries)):
        at.theta[first + k] = scale[prior.entries[k, 0], prior.entries[k, 1]]
    set_covariance(prior, at)


@kernel
def draw_absorbed(
    effects: Effects, prior: Prior, at: Point, rng: np.random.Generator, work: Scratch
) -> None:
    """The absorbed coefficients are those of a normal regression of v on A."""
    gradient, shift, information = work.vectors[0], work.vectors[1], work.matrices[0]
    first, size = effects.first_absorbed, len(at.root)
    count = len(work.by_coefficient) - first
    if not count:
        return
    coefficient_prior(prior, at.theta, gradient)
    for a in range(count):
        work.by_coefficient[first + a] = 0.0
        for b in range(count):
            information[a, b] = prior.precision[first + a, first + b]
    for batch in range(len(at.centred)):
        for r in range(size):
            work.effects[r] = at.centred[batch, r] - absorbed_part(effects, batch, r, at.theta)
        for r in range(size):
            weighted, start = same(0.0), effects.absorbed[r, 0]
            for c in range(size):
                weighted += at.precision[r, c] * work.effects[c]
            for a in range(start, effects.absorbed[r, 1]):
                work.by_coefficient[a] += effects.absorbs[batch, r, a - start] * weighted
    for r in range(size):
        for c in range(size):
            row, column = effects.absorbed[r, 0], effects.absorbed[c, 0]
            for a in range(effects.absorbed[r, 1] - row if at.precision[r, c] else 0):
                for b in range(effects.absorbed[c, 1] - column):
                    share = at.precision[r, c] * effects.products[r, c, a, b]
                    information[row - first + a, column - first + b] += share
    cholesky(information, count)
    for a in range(count):
        value = gradient[first + a] + total(work.by_coefficient[first + a])
        for b in range(a):
            value -= information[a, b] * shift[b]
        shift[a] = value / information[a, a]
    for a in range(count - 1, -1, -1):
        value = shift[a] + rng.standard_normal()
        for b in range(a + 1, count):
            value -= information[b, a] * shift[b]
        shift[a] = value / information[a, a]
        at.theta[first + a] += shift[a]
