"""Gibbs draws given the centred effects. They leave the likelihood as it is, and so cost little."""

import numpy as np

from pybequt.engines.numba.kernels.arrays import EffectArrays, Point, PriorArrays, Scratch
from pybequt.engines.numba.kernels.buffers import Buffer
from pybequt.engines.numba.kernels.lanes import kernel, pasted, same, total, where
from pybequt.engines.numba.kernels.matrices import cholesky, draw_inverse_wishart, invert_from_root
from pybequt.engines.numba.kernels.population import coefficient_log_prior, set_covariance
from pybequt.engines.numba.kernels.standardising import absorbed_part


@kernel
def draw_covariances(
    effects: EffectArrays, prior: PriorArrays, at: Point, rng: np.random.Generator, work: Scratch
) -> None:
    """Draw any uncertain Wishart scale given Σ, and then Σ given that scale and the effects."""
    n_effects = len(work.effects)
    sum_of_squares = work.d_precision
    scale = work.matrices[0]
    hyper_rate = work.matrices[1]
    bartlett = work.matrices[2]
    for r in range(n_effects):
        for c in range(r + 1):
            sum_of_squares[r, c] = 0.0
            hyper_rate[r, c] = prior.hyper_rate[r, c] + at.precision[r, c]
    for batch in range(len(at.centred)):
        for r in range(n_effects):
            effect = at.centred[batch, r] - absorbed_part(effects, batch, r, at.theta)
            work.effects[r] = where(effects.is_subject[batch] > 0, effect, 0.0)
            for c in range(r + 1):
                sum_of_squares[r, c] += work.effects[r] * work.effects[c]

    draw_inverse_wishart(hyper_rate, prior.hyper_sets, prior.hyper_chi_df, rng, bartlett)
    invert_from_root(hyper_rate, n_effects, scale)
    for r in range(n_effects):
        for c in range(r + 1):
            prior_scale = scale[r, c] if prior.hyper_sets[r] >= 0 else prior.scale[r, c]
            scale[r, c] = prior_scale + total(sum_of_squares[r, c])
    draw_inverse_wishart(scale, prior.sets, prior.chi_df, rng, bartlett)

    first_entry = len(at.theta) - len(prior.root_entries)
    for k in range(len(prior.root_entries)):
        at.theta[first_entry + k] = scale[prior.root_entries[k, 0], prior.root_entries[k, 1]]
    set_covariance(prior, at)


@pasted
def _sum_absorbed_scores(effects: EffectArrays, at: Point, work: Scratch) -> None:
    """Σᵢ Aᵢᵀ·Σ⁻¹·eᵢ, the gradient of the effects' log prior by β when v is fixed."""
    n_effects = len(work.effects)
    for k in range(effects.first_absorbed, len(work.d_coefficients)):
        work.d_coefficients[k] = 0.0
    for batch in range(len(at.centred)):
        for r in range(n_effects):
            work.effects[r] = at.centred[batch, r] - absorbed_part(effects, batch, r, at.theta)
        for r in range(n_effects):
            weighted = same(0.0)
            for c in range(n_effects):
                weighted += at.precision[r, c] * work.effects[c]
            start = effects.absorbed[r, 0]
            for k in range(start, effects.absorbed[r, 1]):
                work.d_coefficients[k] += effects.centring[batch, r, k - start] * weighted


@pasted
def _add_absorbed_information(effects: EffectArrays, precision: Buffer, out: Buffer) -> None:
    """Σᵢ Aᵢᵀ·Σ⁻¹·Aᵢ."""
    absorbed = effects.absorbed
    for r in range(len(precision)):
        for c in range(len(precision)):
            if precision[r, c] == 0:
                continue
            top = absorbed[r, 0] - effects.first_absorbed
            left = absorbed[c, 0] - effects.first_absorbed
            products = effects.centring_products[r, c]
            for a in range(absorbed[r, 1] - absorbed[r, 0]):
                for b in range(absorbed[c, 1] - absorbed[c, 0]):
                    out[top + a, left + b] += precision[r, c] * products[a, b]


@kernel
def draw_absorbed(
    effects: EffectArrays, prior: PriorArrays, at: Point, rng: np.random.Generator, work: Scratch
) -> None:
    """The absorbed coefficients are those of a normal regression of v on A."""
    first = effects.first_absorbed
    n_absorbed = len(work.d_coefficients) - first
    if not n_absorbed:
        return
    prior_gradient = work.vectors[0]
    coefficient_log_prior(prior, at.theta, prior_gradient)
    _sum_absorbed_scores(effects, at, work)

    information = work.matrices[0]
    for a in range(n_absorbed):
        for b in range(n_absorbed):
            information[a, b] = prior.precision[first + a, first + b]
    _add_absorbed_information(effects, at.precision, information)
    cholesky(information, n_absorbed)

    # With R that Cholesky factor, the change is R⁻ᵀ(R⁻¹·gradient + standard normal noise).
    change = work.vectors[1]
    for a in range(n_absorbed):
        value = prior_gradient[first + a] + total(work.d_coefficients[first + a])
        for b in range(a):
            value -= information[a, b] * change[b]
        change[a] = value / information[a, a]
    for a in range(n_absorbed - 1, -1, -1):
        value = change[a] + rng.standard_normal()
        for b in range(a + 1, n_absorbed):
            value -= information[b, a] * change[b]
        change[a] = value / information[a, a]
        at.theta[first + a] += change[a]
