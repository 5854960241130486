"""What a chain learns between the windows of its warm-up. After the last, nothing changes."""

from dataclasses import replace

import numpy as np
from scipy.linalg import block_diag

from pybequt.engines.numba.coordinates import Coordinates
from pybequt.engines.numba.links import CommonState
from pybequt.engines.numba.position import Position
from pybequt.engines.numba.walker import Walker
from pybequt.preliminary import Approximation
from pybequt.preliminary.factors import contributions
from pybequt.preliminary.scoring import quadratic, smoothed_scores
from pybequt.preliminary.survival import SurvivalApproximation
from pybequt.support.arrays import Array, block_slices, chunks, matrix_root

_FIRST_WINDOW, _WINDOW_GROWTH = 10, 2.5
# The windows end here, and the rest of the warm-up only settles the step sizes.
_LAST_WINDOW_ENDS = 0.85
# An iteration gets enough sweeps for an independent draw to take about this many iterations.
_ITERATIONS_TO_A_DRAW, _MOST_SWEEPS = 40, 16


def window_ends(warmup: int) -> list[int]:
    ends, end = [], _LAST_WINDOW_ENDS * warmup
    while end >= _FIRST_WINDOW:
        ends.append(int(end))
        end /= _WINDOW_GROWTH
    return ends[::-1]


def fit_subjects(walker: Walker, preliminary: Approximation, window: Array | None) -> None:
    """Give each subject's likelihood the expected information and the mean score at a posterior.

    That is the preliminary fit's, and later that of the draws of θ in the `window` just ended.
    """
    coordinates, tuning, tally = walker.coordinates, walker.tuning, walker.tally
    if not coordinates.effects:
        return
    units, count = coordinates.units, len(preliminary.effects)
    cells_each = (
        8 * len(coordinates.subject) // count + coordinates.effects * coordinates.coefficients
    )
    for subjects in chunks(count, cells_each):
        lanes = coordinates.batches.of(subjects)
        current = replace(
            preliminary,
            workspace=coordinates.workspace.of_subjects(subjects),
            effects=preliminary.effects[subjects],
            effect_covariance=preliminary.effect_covariance[subjects],
        )
        if window is not None:
            precision = tuning.information.values[lanes] + walker.at.precision.values
            current = replace(
                current,
                coefficients=coordinates.to_working
                @ window.mean(axis=0)[: coordinates.coefficients],
                effects=units * tally.effects.values[lanes] / tally.sweeps.values,
                effect_covariance=np.linalg.inv(precision) * np.outer(units, units),
            )
        likelihood = quadratic(current.workspace, smoothed_scores(current))
        pull = np.einsum("iab,ib->ia", likelihood.own, current.effects)
        pull = units * (pull + likelihood.cross @ current.coefficients)
        if window is None:
            pull += units * likelihood.own_score
        else:
            pull += tally.scores.values[lanes] / tally.sweeps.values
        if np.isfinite(pull).all():
            tuning.pull.values[lanes] = pull
            tuning.information.values[lanes] = likelihood.own * np.outer(units, units)
            tuning.response.values[lanes] = (
                units[:, None] * likelihood.cross @ coordinates.to_working
            )


def first_moments(common: CommonState, preliminary: Approximation) -> tuple[Array, list[Array]]:
    """The common state's mean and variance, and each factor's Σ⁻¹, by the preliminary fit."""
    fits = list(zip(common.coordinates, (preliminary, *preliminary.others), strict=True))
    back, unit = np.argsort(preliminary.workspace.order), common.coordinates[0].unit
    linear = {name: own[back] for name, own in preliminary.predictors().items()}
    effects = [fit.effects / own.units for own, fit in fits]
    mean = common.state_at(preliminary.coefficients, effects, linear)
    variance = np.zeros_like(mean)
    for _, fit in fits:
        for name, (_, added) in contributions(fit).items():
            variance[common.of_rows[name]] += added / (unit**2 if name == "location" else 1)
    precisions = [
        np.linalg.inv(block_diag(*fit.covariances.values())) * np.outer(own.units, own.units)
        for own, fit in fits
    ]
    return np.array([mean, variance]), precisions


def window_moments(position: Position, window: Array) -> tuple[Array, list[Array]]:
    """The same, over the window just ended."""
    mean, square = position.state_sums.values / position.walkers[0].tally.sweeps.values
    each = [walker.coordinates for walker in position.walkers]
    spans = block_slices(tuple(own.size for own in each))
    precisions = [
        own.precision(window[:, span].mean(axis=0)) for own, span in zip(each, spans, strict=True)
    ]
    return np.array([mean, np.maximum(square - mean**2, 0)]), precisions


def first_root(
    coordinates: Coordinates,
    approximation: Approximation,
    survival: SurvivalApproximation | None,
    theta: Array,
) -> Array:
    """A root of θ's covariance, as the preliminary fit has it."""
    root = coordinates.from_working(matrix_root(approximation.coefficient_covariance).T).T
    of_hazard = np.zeros((coordinates.coefficients, len(survival.root) if survival else 0))
    if survival:
        up, down = (
            coordinates.shift_hazard(survival.mean + s * 1e-3 * survival.root.T, 1) for s in (1, -1)
        )
        of_hazard[coordinates.hazard] = (up - down).T / 2e-3
    sd = np.diag(coordinates.root(theta))[coordinates.entries[:, 0]]
    whole = block_diag(
        np.hstack([root, of_hazard]), np.diag(sd / np.sqrt(2 * len(coordinates.absorbs)))
    )
    result, moving = np.zeros((len(theta), len(theta))), coordinates.moving
    result[moving, moving] = _lower(whole[moving])
    return result


def _lower(root: Array) -> Array:
    """The lower-triangular root of the same covariance."""
    return np.transpose(np.linalg.qr(root.T, mode="r"))


def refit_population(position: Position, walker: Walker) -> None:
    """Scale θ's proposals by the curvature of its log posterior, given the standardised effects.

    Differences of the gradient estimate it from any point. The variance of the gradient over the
    window estimates it better, once the window is long and the chain has arrived.
    """
    coordinates, moving = walker.coordinates, walker.coordinates.moving
    if position.common:
        # Other factors have moved the coefficients since this one's turn.
        position.evaluate(walker, np.zeros((0, coordinates.size)))
    theta, root = walker.at.theta.values.copy(), walker.tuning.root.values[:, moving]
    diagonal = coordinates.coefficients + np.flatnonzero(np.equal(*coordinates.entries.T))
    # C's diagonal must stay positive.
    reach = 1 / np.abs(2 * root[diagonal] / theta[diagonal, None]).max(axis=0, initial=1)
    steps = (root * reach).T
    gradients = position.evaluate(walker, np.vstack([theta - steps, theta + steps]))[0]
    down, up = np.split(gradients @ root, 2)
    curvature = (down - up) / (2 * reach[:, None])
    if not np.isfinite(curvature).all():
        root /= 3
        return
    values, vectors = np.linalg.eigh((curvature + curvature.T) / 2)
    curvature = vectors * np.maximum(np.abs(values), 0.25) @ vectors.T
    if sweeps := walker.tally.sweeps.values[0]:
        products, mean = (
            walker.tally.gradient_products.values,
            walker.tally.gradient.values / sweeps,
        )
        variance = (
            root.T @ ((products + np.tril(products, -1).T) / sweeps - np.outer(mean, mean)) @ root
        )
        trust = sweeps**2 / (sweeps**2 + (10 * len(theta)) ** 2)
        if np.isfinite(variance).all():
            curvature = trust * variance + (1 - trust) * curvature
    values, vectors = np.linalg.eigh(curvature)
    root[moving] = _lower(root[moving] @ vectors / np.sqrt(np.maximum(values, 1e-12 * values[-1])))


def sweeps_needed(thetas: Array, sweeps: int) -> int:
    """From the longest autocorrelation time in a window whose iterations had `sweeps` each."""
    count = len(thetas)
    spectrum = np.fft.rfft(thetas - thetas.mean(axis=0), 2 * count, axis=0)
    covariances = np.fft.irfft(np.abs(spectrum) ** 2, axis=0)[:count]
    before_first_negative = np.cumprod(covariances > 0, axis=0)
    times = (
        2 * (covariances * before_first_negative).sum(axis=0) / np.maximum(covariances[0], 1e-300)
        - 1
    )
    return int(np.clip(round(sweeps * times.max() / _ITERATIONS_TO_A_DRAW), 1, _MOST_SWEEPS))
