"""What a chain learns between the windows of its warm-up. After the last, nothing changes."""

from dataclasses import replace

import numpy as np
from scipy.linalg import block_diag

from pybequt.engines.numba.coordinates import Coordinates
from pybequt.engines.numba.walker import Walker
from pybequt.preliminary import Approximation
from pybequt.preliminary.scoring import quadratic, smoothed_scores
from pybequt.preliminary.survival import SurvivalApproximation
from pybequt.support.arrays import Array, chunks, matrix_root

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
        of_hazard[coordinates.hazard] = survival.root
    sd = np.diag(coordinates.root(theta))[coordinates.entries[:, 0]]
    return _lower(
        block_diag(
            np.hstack([root, of_hazard]), np.diag(sd / np.sqrt(2 * len(coordinates.absorbs)))
        )
    )


def _lower(root: Array) -> Array:
    """The lower-triangular root of the same covariance."""
    return np.transpose(np.linalg.qr(root.T, mode="r"))


def refit_population(walker: Walker) -> None:
    """Scale θ's proposals by the curvature of its log posterior, given the standardised effects.

    Differences of the gradient estimate it from any point. The variance of the gradient over the
    window estimates it better, once the window is long and the chain has arrived.
    """
    coordinates, theta, root = walker.coordinates, walker.at.theta.values, walker.tuning.root.values
    diagonal = coordinates.coefficients + np.flatnonzero(np.equal(*coordinates.entries.T))
    # C's diagonal must stay positive.
    reach = 1 / np.abs(2 * root[diagonal] / theta[diagonal, None]).max(axis=0, initial=1)
    steps = (root * reach).T
    down, up = np.split(walker.evaluate(np.vstack([theta - steps, theta + steps]))[0] @ root, 2)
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
        curvature = trust * variance + (1 - trust) * curvature
    values, vectors = np.linalg.eigh(curvature)
    root[:] = _lower(root @ vectors / np.sqrt(np.maximum(values, 1e-12 * values[-1])))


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
