"""What a chain learns between the windows of its warm-up. After the last, nothing changes."""

from dataclasses import replace

import numpy as np
from scipy.linalg import block_diag

from pybequt.engines.numba import dependence
from pybequt.engines.numba.common_state import CommonState
from pybequt.engines.numba.factor_state import FactorState
from pybequt.engines.numba.kernels.arrays import SKEWNESS, WindowSums
from pybequt.engines.numba.position import Position
from pybequt.engines.numba.subject_sd import multipliers
from pybequt.model.model import Model
from pybequt.preliminary import Approximation
from pybequt.preliminary.auxiliary import AuxiliaryApproximation
from pybequt.preliminary.factors import contributions
from pybequt.preliminary.scoring import Quadratic, quadratic, smoothed_scores
from pybequt.support.arrays import Array, chunks, lower_root, matrix_root

_FIRST_WINDOW = 10
_WINDOW_GROWTH = 2.5
# The windows end here, and the rest of the warm-up only settles the step sizes.
_LAST_WINDOW_ENDS = 0.85
# An iteration gets enough sweeps for an independent draw to take about this many iterations.
_ITERATIONS_TO_A_DRAW = 40
# A window may never visit a long tail, and then makes the chain seem faster than it is.
_ITERATIONS_TO_A_DRAW_WITH_LONG_TAILS = 10
# A posterior sd of the population's logit τ.
_UNCERTAIN_SKEWNESS = 0.25
_MOST_SWEEPS = 16
_AUXILIARY_STEP = 0.01
# In units of the present proposal. One point's curvature may only double a step.
_LEAST_CURVATURE = 0.25
_FAR_TOO_FLAT = 0.003
# An sd of logit τ between subjects.
_WIDE_SKEWNESS = 0.5
_RIDGE_MOVES = 2


def window_ends(warmup: int) -> list[int]:
    ends = []
    end = _LAST_WINDOW_ENDS * warmup
    while end >= _FIRST_WINDOW:
        ends.append(int(end))
        end /= _WINDOW_GROWTH
    return ends[::-1]


def fit_subjects(factor: FactorState, preliminary: Approximation, window: Array | None) -> None:
    """Give each subject's likelihood the expected information and the mean score at a posterior.

    That is the preliminary fit's, and later that of the draws of θ in the `window` just ended.
    """
    coordinates = factor.coordinates
    if not coordinates.n_effects:
        return
    tuning = factor.tuning
    sums = factor.sums
    units = coordinates.effect_units
    n_coefficients = coordinates.layout.n_coefficients
    workspace = coordinates.workspace
    shared = coordinates.layout.shared_auxiliary[: coordinates.model.auxiliary.n_of_measurements]
    if window is None:
        auxiliary = coordinates.model.auxiliary.to_vector(workspace.auxiliary)[: len(shared)]
    else:
        theta = window.mean(axis=0)
        auxiliary = theta[shared]
        multiplied = units * multipliers(coordinates, theta)
    is_dependent = not coordinates.model.dependence.is_independent
    cells_a_row = 4 * (len(units) + n_coefficients) if is_dependent else 8
    row_cells = cells_a_row * len(coordinates.subject) // coordinates.n_subjects
    for subjects in chunks(coordinates.n_subjects, row_cells + len(units) * n_coefficients):
        lanes = coordinates.batches.of(subjects)
        current = replace(
            preliminary,
            workspace=workspace.of_subjects(subjects),
            effects=preliminary.effects[subjects],
            effect_covariance=preliminary.effect_covariance[subjects],
        )
        if window is not None:
            to_working = multiplied[subjects]
            precision = tuning.information.values[lanes] + factor.at.precision.values
            current = replace(
                current,
                coefficients=coordinates.to_working @ theta[:n_coefficients],
                effects=to_working * sums.effects.values[lanes] / sums.sweeps.values,
                effect_covariance=np.linalg.inv(precision)
                * (to_working[:, :, None] * to_working[:, None]),
            )
        likelihood = _quadratic_at(coordinates.model, current, auxiliary)
        with_auxiliary = _auxiliary_information(coordinates.model, current, auxiliary, likelihood)
        of_effects = np.einsum("iab,ib->ia", likelihood.effect_information, current.effects)
        of_population = likelihood.cross_information @ current.coefficients
        linear_term = units * (of_effects + of_population + with_auxiliary @ auxiliary)
        if window is None:
            linear_term += units * likelihood.effect_score
        else:
            linear_term += sums.scores.values[lanes] / sums.sweeps.values
        if np.isfinite(linear_term).all():
            cross_information = (
                units[:, None] * likelihood.cross_information
            ) @ coordinates.to_working
            cross_information[..., shared] = units[:, None] * with_auxiliary
            tuning.linear_term.values[lanes] = linear_term
            tuning.information.values[lanes] = likelihood.effect_information * np.outer(
                units, units
            )
            tuning.cross_information.values[lanes] = cross_information


def _quadratic_at(model: Model, current: Approximation, auxiliary: Array) -> Quadratic:
    """With these entries of θ for the measurements' auxiliary parameters."""
    values = model.auxiliary.of_measurements(auxiliary)
    current = current.with_auxiliary(values)
    if not model.dependence.is_independent:
        return dependence.quadratic(current.workspace, current.predictors(), values)
    return quadratic(current.workspace, smoothed_scores(current))


def _auxiliary_information(
    model: Model, current: Approximation, auxiliary: Array, likelihood: Quadratic
) -> Array:
    """Between the effects and each of those: a longer range, say, calls for a larger σ."""
    information = np.zeros((*current.effects.shape, len(auxiliary)))
    for k, step in enumerate(_AUXILIARY_STEP * np.eye(len(auxiliary))):
        # A correlation has next to none with the effects, and there can be many.
        if k in model.auxiliary.places_of_correlations:
            continue
        moved = _quadratic_at(model, current, auxiliary + step)
        information[..., k] = (likelihood.effect_score - moved.effect_score) / _AUXILIARY_STEP
    return information


def first_moments(common: CommonState, preliminary: Approximation) -> tuple[Array, list[Array]]:
    """The common state's mean and variance, and each factor's Σ⁻¹, by the preliminary fit."""
    fits = (preliminary, *preliminary.others)
    units = [coordinates.effect_units for coordinates in common.coordinates]
    design_order = np.argsort(preliminary.workspace.order)
    linear = {part: values[design_order] for part, values in preliminary.predictors().items()}
    effects = [fit.effects / unit for fit, unit in zip(fits, units, strict=True)]
    auxiliary = common.coordinates[0].model.auxiliary
    shared = auxiliary.to_vector(preliminary.workspace.auxiliary)[: auxiliary.n_shared]
    mean = common.state_at(np.append(preliminary.coefficients, shared), effects, linear)
    variance = np.zeros_like(mean)
    for fit in fits:
        for part, (_, added) in contributions(fit).items():
            variance[common.row_places[part]] += added / common.coordinates[0].unit_of(part) ** 2
    precisions = [
        np.linalg.inv(block_diag(*fit.covariances.values())) * np.outer(unit, unit)
        for fit, unit in zip(fits, units, strict=True)
    ]
    return np.array([mean, variance]), precisions


def window_moments(position: Position, window: Array) -> tuple[Array, list[Array]]:
    """The same, over the window just ended."""
    mean, square = position.state_sums.values / position.factors[0].sums.sweeps.values
    precisions = [
        factor.coordinates.precision(thetas.mean(axis=0))
        for factor, thetas in position.by_factor(window)
    ]
    return np.array([mean, np.maximum(square - mean**2, 0)]), precisions


def first_root(
    factor: FactorState, approximation: Approximation, auxiliary: AuxiliaryApproximation
) -> Array:
    """A root of θ's covariance, as the preliminary fit has it."""
    coordinates = factor.coordinates
    layout = coordinates.layout
    of_coefficients = coordinates.from_working(
        matrix_root(approximation.coefficient_covariance).T
    ).T

    # A factor other than the subject has only the shared ones, which come first.
    size = coordinates.model.auxiliary.size
    mean = auxiliary.mean[:size]
    step = 1e-3 * auxiliary.root[:size, :size].T
    change = coordinates.in_time_unit(mean + step) - coordinates.in_time_unit(mean - step)
    of_auxiliary = np.zeros((layout.n_coefficients, size))
    of_auxiliary[layout.auxiliary] = change.T / 2e-3

    effect_sds = np.diag(coordinates.covariance_root(factor.at.theta.values))
    units = effect_sds[coordinates.root_entries[:, 0]]
    for first, diagonal in factor.problem.prior.polar_rows.values - layout.covariance.start:
        # These are angles.
        units[first:diagonal] = 1
    of_covariance = np.diag(units / np.sqrt(2 * coordinates.n_subjects))
    whole = block_diag(np.hstack([of_coefficients, of_auxiliary]), of_covariance)
    root = np.zeros((layout.size, layout.size))
    root[coordinates.moving, coordinates.moving] = lower_root(whole[coordinates.moving])
    return root


def _curvature(position: Position, factor: FactorState, root: Array) -> Array:
    """Of the log posterior along the columns of `root`, by differences of its gradient."""
    coordinates = factor.coordinates
    theta = factor.at.theta.values.copy()
    # The steps must leave C's diagonal positive, except where they may cross 0.
    rows, columns = coordinates.root_entries.T
    diagonal = coordinates.layout.covariance.start + np.flatnonzero(rows == columns)
    diagonal = np.setdiff1d(diagonal, factor.problem.prior.polar_rows.values)
    reach = 1 / np.abs(2 * root[diagonal] / theta[diagonal, None]).max(axis=0, initial=1)
    steps = (root * reach).T
    gradients = position.evaluate(factor, np.vstack([theta - steps, theta + steps]))[0]
    down, up = np.split(gradients @ root, 2)
    return np.asarray((down - up) / (2 * reach[:, None]))


def _gradient_covariance(sums: WindowSums) -> Array:
    sweeps = sums.sweeps.values[0]
    lower = sums.gradient_products.values
    mean = sums.gradient.values / sweeps
    return np.asarray((lower + np.tril(lower, -1).T) / sweeps - np.outer(mean, mean))


def refit_population(position: Position, factor: FactorState) -> None:
    """Scale θ's proposals by the curvature of its log posterior, given the standardised effects.

    Differences of the gradient estimate it from any point. The variance of the gradient over the
    window estimates it better, once the window is long and the chain has arrived.
    """
    size = factor.coordinates.layout.size
    moving = factor.coordinates.moving
    if position.common:
        # Other factors have moved the coefficients since this one's turn.
        position.evaluate(factor, np.zeros((0, size)))
    root = factor.tuning.proposal_root.values[:, moving]
    curvature = _curvature(position, factor, root)
    if not np.isfinite(curvature).all():
        root /= 3
        return
    eigenvalues, axes = np.linalg.eigh((curvature + curvature.T) / 2)
    by_axis = np.maximum(np.abs(eigenvalues), _LEAST_CURVATURE)
    curvature = axes * by_axis @ axes.T
    sweeps = factor.sums.sweeps.values[0]
    if sweeps and np.isfinite(variance := root.T @ _gradient_covariance(factor.sums) @ root).all():
        # A start against a wall, such as a huge hazard, leaves steps that both find far too short.
        by_both = np.maximum(np.abs(eigenvalues), np.diag(axes.T @ variance @ axes))
        by_axis = np.where(by_both < _FAR_TOO_FLAT, by_both, by_axis)
        weight = sweeps**2 / (sweeps**2 + (10 * size) ** 2)
        curvature = weight * variance + (1 - weight) * (axes * by_axis @ axes.T)
    eigenvalues, axes = np.linalg.eigh(curvature)
    eigenvalues = np.maximum(eigenvalues, 1e-12 * eigenvalues[-1])
    root[moving] = lower_root(root[moving] @ axes / np.sqrt(eigenvalues))


def choose_ridge_moves(factor: FactorState, thetas: Array) -> None:
    """They pay only where some subjects' τ come near 0 or 1, and no slope leads away from there."""
    coordinates = factor.coordinates
    intercepts = [rows.intercepts.values[SKEWNESS] for rows in factor.problem.responses.structs]
    places = [place for place in intercepts if place >= 0]
    # A chain sticks in the upper tail of an uncertain sd, even if most of its draws are small.
    sds = np.quantile(np.linalg.norm(coordinates.covariance_root(thetas), axis=2), 0.9, axis=0)
    is_logistic = coordinates.sets < 0
    is_wide = (is_logistic | (sds > _WIDE_SKEWNESS))[places].any()
    skewness = coordinates.workspace.parts.get("skewness")
    has_slopes = skewness is not None and skewness.effect_matrix.n_effects > len(places)
    factor.tuning.ridge_moves.values[:] = _RIDGE_MOVES * (is_wide and not has_slopes)


def has_long_tails(factor: FactorState, thetas: Array) -> bool:
    """A smooth's sd has them. So has a t's uncertain skewness, towards errors all on one side."""
    coordinates = factor.coordinates
    if coordinates.model.design.smooth_parts:
        return True
    skewness = coordinates.workspace.parts.get("skewness")
    if skewness is None or "nu" not in coordinates.model.auxiliary.places:
        return False
    coefficients = thetas[:, : coordinates.layout.n_coefficients]
    alpha = coefficients @ coordinates.to_working[skewness.coefficients].T
    return bool((alpha.std(axis=0) > _UNCERTAIN_SKEWNESS).any())


def sweeps_needed(thetas: Array, sweeps: int, long_tails: bool) -> int:
    """From the longest autocorrelation time in a window whose iterations had `sweeps` each."""
    count = len(thetas)
    spectrum = np.fft.rfft(thetas - thetas.mean(axis=0), 2 * count, axis=0)
    covariances = np.fft.irfft(np.abs(spectrum) ** 2, axis=0)[:count]
    before_first_negative = np.cumprod(covariances > 0, axis=0)
    sums = (covariances * before_first_negative).sum(axis=0)
    longest_time = (2 * sums / np.maximum(covariances[0], 1e-300) - 1).max()
    aim = _ITERATIONS_TO_A_DRAW_WITH_LONG_TAILS if long_tails else _ITERATIONS_TO_A_DRAW
    return int(np.clip(round(sweeps * longest_time / aim), 1, _MOST_SWEEPS))
