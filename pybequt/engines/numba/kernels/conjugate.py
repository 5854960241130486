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
            scale[r, c] = prior.scale[r, c]
            rate[r, c] = prior.uncertain_rate[r, c] + at.precision[r, c]
    for batch in range(len(at.centred)):
        for r in range(count):
            effect = at.centred[batch, r] - absorbed_part(effects, batch, r, at.theta)
            work.effects[r] = where(effects.is_subject[batch] > 0, effect, 0.0)
            for c in range(r + 1):
                squares[r, c] += work.effects[r] * work.effects[c]
    for block in range(len(prior.uncertain)):
        start, stop = prior.uncertain[block, 0], prior.uncertain[block, 1]
        draw_inverse_wishart(rate, prior.uncertain_df[start], start, stop, rng, bartlett)
        invert_from_root(rate, start, stop, scale)
    entry = len(at.theta) - len(prior.entries)
    for group in range(len(prior.groups)):
        start, stop = prior.groups[group, 0], prior.groups[group, 1]
        for r in range(start, stop):
            for c in range(start, r + 1):
                scale[r, c] += total(squares[r, c])
        draw_inverse_wishart(scale, prior.df[start] + effects.subjects, start, stop, rng, bartlett)
        for r in range(start, stop):
            for c in range(start, r + 1):
                at.theta[entry] = scale[r, c]
                entry += 1
    set_covariance(prior, at)


@kernel
def draw_absorbed(
    effects: Effects, prior: Prior, at: Point, rng: np.random.Generator, work: Scratch
) -> None:
    """The absorbed coefficients are those of a normal regression of v on A."""
    gradient, shift, information = work.vectors[0], work.vectors[1], work.matrices[0]
    # The parts' priors are independent, so one part's draw leaves the others' gradients.
    coefficient_prior(prior, at.theta, gradient)
    for part in range(len(effects.parts)):
        start, stop = effects.parts[part, 0], effects.parts[part, 1]
        first = effects.absorbed[start, 0]
        count = effects.absorbed[start, 1] - first
        for a in range(count):
            work.by_coefficient[a] = 0.0
        for batch in range(len(at.centred)):
            for r in range(start, stop):
                work.effects[r] = at.centred[batch, r] - absorbed_part(effects, batch, r, at.theta)
            for r in range(start, stop):
                weighted = same(0.0)
                for c in range(start, stop):
                    weighted += at.precision[r, c] * work.effects[c]
                for a in range(count):
                    work.by_coefficient[a] += effects.absorbs[batch, r, a] * weighted
        for a in range(count):
            for b in range(a + 1):
                value = prior.precision[first + a, first + b]
                for r in range(start, stop):
                    for c in range(start, stop):
                        value += at.precision[r, c] * effects.products[r, c, a, b]
                information[a, b] = value
        cholesky(information, 0, count)
        for a in range(count):
            value = gradient[first + a] + total(work.by_coefficient[a])
            for b in range(a):
                value -= information[a, b] * shift[b]
            shift[a] = value / information[a, a]
        for a in range(count - 1, -1, -1):
            value = shift[a] + rng.standard_normal()
            for b in range(a + 1, count):
                value -= information[b, a] * shift[b]
            shift[a] = value / information[a, a]
            at.theta[first + a] += shift[a]
