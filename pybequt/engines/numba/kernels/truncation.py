"""Marginal truncation: each subject's chance of surviving from the origin to its entry.

With standard normal z, where e = C·z, that chance is E exp(−Σₖ massₖ·exp(loadingₖ·z)). The sum is
over the causes and the quadrature's times. The expectation is an adaptive quadrature around the
integrand's mode, along the two axes in which the hazard varies most. In any other direction the
hazard is replaced by its mean. docs/joint-model.md gives the error.
"""

import math

from pybequt.engines.numba.kernels import event_times
from pybequt.engines.numba.kernels.arrays import (
    HazardArrays,
    Point,
    Problem,
    Scratch,
    TruncationArrays,
    TruncationScratch,
)
from pybequt.engines.numba.kernels.buffers import Buffer
from pybequt.engines.numba.kernels.elementary import exp, log
from pybequt.engines.numba.kernels.lanes import Lanes, inlined, kernel, same, sqrt, total, where
from pybequt.engines.numba.kernels.likelihood import set_population_inputs

# The first axis gets the trapezoid rule, whose equal steps turn exponentials into products.
FIRST_AXIS_POINTS = 13
_STEP = 0.7
_MOST_NEWTON_STEPS = 100
# The quadrature needs the mode only roughly: this is its squared error, in sds.
_MODE_TOLERANCE = 0.05
_POWER_ITERATIONS = 2
# The rows of `moments`: the mean of a node's mass among survivors, and of that times each axis.
_MASS, _BY_FIRST, _BY_SECOND = range(3)


@inlined
def _dot(left: Buffer, right: Buffer) -> Lanes:
    result = same(0.0)
    for r in range(len(left)):
        result += left[r] * right[r]
    return result


@kernel
def _set_masses(hazard: HazardArrays, batch: int, covariance_root: Buffer, work: Scratch) -> None:
    """Each node's share of the cumulative hazard at z = 0, and its log's slopes by z."""
    nodes = work.truncation
    n_effects = len(covariance_root)
    n_times = len(hazard.nodes)
    slopes = nodes.node_scores
    for r in range(n_effects):
        work.inputs[r] = 0.0
    event_times.set_constant_terms(hazard, batch, work)
    for t in range(n_times):
        row = hazard.at_times[batch, t + 1]
        event_times.set_features(hazard, row, True, work)
        for cause in range(hazard.n_causes):
            k = cause * n_times + t
            log_risk, _ = event_times.log_risk_at(hazard, row, cause, work)
            weight, _ = event_times.weight_of_node(hazard, batch, cause, t, work)
            nodes.mass_at_zero[k] = weight * exp(log_risk)

            for r in range(n_effects):
                slopes[r] = 0.0
            for f in range(len(work.features)):
                work.d_features[f] = work.inputs[hazard.association[cause, f]]
            event_times.add_feature_scores(hazard, row, True, slopes, work)
            for c in range(n_effects):
                loading = same(0.0)
                for r in range(c, n_effects):
                    loading += slopes[r] * covariance_root[r, c]
                nodes.loadings[k, c] = loading


@kernel
def _find_mode(nodes: TruncationScratch) -> None:
    """By Newton steps along the gradient. It leaves the masses and their curvature at the mode."""
    mode = nodes.mode
    ascent = nodes.vector
    curvature = nodes.curvature
    for r in range(len(mode)):
        mode[r] = 0.0
    for step in range(_MOST_NEWTON_STEPS):
        for r in range(len(mode)):
            ascent[r] = -mode[r]
            for c in range(r + 1):
                curvature[r, c] = 0.0
        for k in range(len(nodes.mass)):
            loading = nodes.loadings[k]
            mass = nodes.mass_at_zero[k]
            nodes.mass[k] = mass * exp(_dot(loading, mode)) if step else mass
            for r in range(len(mode)):
                weighted = nodes.mass[k] * loading[r]
                ascent[r] -= weighted
                for c in range(r + 1):
                    curvature[r, c] += weighted * loading[c]
        for r in range(len(mode)):
            for c in range(r):
                curvature[c, r] = curvature[r, c]

        squared_slope = _dot(ascent, ascent)
        bend = squared_slope + 1e-300
        for r in range(len(mode)):
            bend += ascent[r] * _dot(curvature[r], ascent)
        length = squared_slope / bend
        n_unsettled = total(where(length * squared_slope > _MODE_TOLERANCE, 1.0, 0.0))
        if (step and not n_unsettled) or step + 1 == _MOST_NEWTON_STEPS:
            return
        for r in range(len(mode)):
            mode[r] += length * ascent[r]


@kernel
def _set_axis(nodes: TruncationScratch, number: int, first_eigenvalue: Lanes) -> Lanes:
    """The curvature's first or second eigenvector, roughly. Returns its eigenvalue.

    The second is zero where the curvature has no second direction.
    """
    first = nodes.axes[0]
    axis = nodes.axes[number]
    product = nodes.vector
    n_effects = len(axis)
    # Power iteration starts from the effect with the most curvature left.
    largest = same(-math.inf)
    for r in range(n_effects):
        left = nodes.curvature[r, r]
        if number:
            left -= first_eigenvalue * first[r] * first[r]
        for c in range(n_effects):
            start = nodes.curvature[r, c]
            product[c] = where(left > largest, start, product[c])
        largest = where(left > largest, left, largest)

    length = same(0.0)
    for iteration in range(_POWER_ITERATIONS + 1):
        if iteration:
            for r in range(n_effects):
                product[r] = _dot(nodes.curvature[r], axis)
        if number:
            overlap = _dot(product, first)
            for r in range(n_effects):
                product[r] -= overlap * first[r]
        length = sqrt(_dot(product, product))
        is_direction = length > 1e-8 * first_eigenvalue + 1e-100
        for r in range(n_effects):
            axis[r] = where(is_direction, product[r] / length, 0.0)
    return length


@kernel
def _integrate(truncation: TruncationArrays, nodes: TruncationScratch) -> Lanes:
    """The log chance of surviving to entry. It leaves the survivors' `moments`."""
    n_nodes = len(nodes.mass)
    first_eigenvalue = _set_axis(nodes, 0, same(0.0))
    second_sd = 1 / sqrt(1 + _set_axis(nodes, 1, first_eigenvalue))
    step = _STEP / sqrt(sqrt(1 + first_eigenvalue))
    first_tilt = _dot(nodes.mode, nodes.axes[0])
    second_tilt = _dot(nodes.mode, nodes.axes[1])

    hazard_at_mode = same(0.0)
    for k in range(n_nodes):
        for axis in range(2):
            nodes.on_axes[k, axis] = _dot(nodes.loadings[k], nodes.axes[axis])
        nodes.growth[k] = exp(step * nodes.on_axes[k, 0])
        hazard_at_mode += nodes.mass[k]
        for moment in range(3):
            nodes.moments[k, moment] = 0.0

    heights = nodes.heights
    start = -(FIRST_AXIS_POINTS // 2) * step
    integral = same(0.0)
    for j in range(len(truncation.second_nodes)):
        second = second_sd * truncation.second_nodes[j]
        for i in range(FIRST_AXIS_POINTS):
            first = start + i * step
            heights[i] = hazard_at_mode - first * (first_tilt + 0.5 * first)
            heights[i] -= second * (second_tilt + 0.5 * second)
        for k in range(n_nodes):
            on_axes = nodes.on_axes[k]
            other_variance = _dot(nodes.loadings[k], nodes.loadings[k]) - _dot(on_axes, on_axes)
            shift = on_axes[0] * start + on_axes[1] * second + 0.5 * other_variance
            mass = nodes.mass_at_start[k] = nodes.mass[k] * exp(shift)
            growth = nodes.growth[k]
            for i in range(FIRST_AXIS_POINTS):
                heights[i] -= mass
                mass *= growth
        for i in range(FIRST_AXIS_POINTS):
            height = truncation.second_weights[j] * exp(heights[i])
            heights[i] = where(heights[i] > -600, height, 0.0)
            integral += heights[i]

        for k in range(n_nodes):
            # Σ heightᵢ·growthⁱ and its derivative by the growth, by Horner's rule.
            growth = nodes.growth[k]
            value = derivative = same(0.0)
            for i in range(FIRST_AXIS_POINTS - 1, -1, -1):
                derivative = derivative * growth + value
                value = value * growth + heights[i]
            mass = nodes.mass_at_start[k]
            nodes.moments[k, _MASS] += mass * value
            nodes.moments[k, _BY_FIRST] += mass * (start * value + step * growth * derivative)
            nodes.moments[k, _BY_SECOND] += mass * value * second

    for k in range(n_nodes):
        mass = nodes.moments[k, _MASS]
        nodes.moments[k, _MASS] = mass / integral
        nodes.moments[k, _BY_FIRST] /= mass + 1e-300
        nodes.moments[k, _BY_SECOND] /= mass + 1e-300
    volume = step * second_sd / (2 * math.pi)
    return log(integral * volume) - hazard_at_mode - 0.5 * _dot(nodes.mode, nodes.mode)


@kernel
def _add_gradient(
    truncation: TruncationArrays, batch: int, covariance_root: Buffer, work: Scratch
) -> None:
    """That of minus the log chance is the survivors' mean gradient of the cumulative hazard.

    A node's log hazard is linear in z, so its share is its mean mass times the gradient at the mean
    of z weighted by that mass.
    """
    hazard = truncation.before_entry
    nodes = work.truncation
    n_effects = len(covariance_root)
    n_times = len(hazard.nodes)
    enters_late = truncation.enters_late[batch] > 0
    scores = nodes.scores
    z = nodes.vector
    for cause in range(hazard.n_causes):
        for t in range(n_times):
            k = cause * n_times + t
            along_first = nodes.moments[k, _BY_FIRST] - nodes.on_axes[k, 0]
            along_second = nodes.moments[k, _BY_SECOND] - nodes.on_axes[k, 1]
            for r in range(n_effects):
                z[r] = nodes.mode[r] + nodes.loadings[k, r]
                z[r] += along_first * nodes.axes[0, r] + along_second * nodes.axes[1, r]
                effect = same(0.0)
                for c in range(r + 1):
                    effect += covariance_root[r, c] * z[c]
                work.inputs[r] = effect
                scores[r] = 0.0

            row = hazard.at_times[batch, t + 1]
            event_times.set_features(hazard, row, True, work)
            _, spline_term = event_times.log_risk_at(hazard, row, cause, work)
            weight, d_weight = event_times.weight_of_node(hazard, batch, cause, t, work)
            mass = where(enters_late, nodes.moments[k, _MASS], 0.0)
            d_log_shape = where(abs(weight) > 0, mass * d_weight / weight, 0.0)
            event_times.add_scores(hazard, row, cause, mass, d_log_shape, spline_term, scores, work)
            event_times.add_feature_scores(hazard, row, True, scores, work)
            for r in range(n_effects):
                for c in range(r + 1):
                    nodes.d_root[r, c] += scores[r] * z[c]
    event_times.add_covariate_scores(hazard, batch, scores, work)


@kernel
def set_entry_term(problem: Problem, at: Point, work: Scratch) -> None:
    """−Σ log(chance of surviving to entry) at this θ, and its gradient. It takes no effects."""
    truncation = problem.truncation
    nodes = work.truncation
    n_effects = len(at.covariance_root)
    set_population_inputs(problem, at.theta, work)
    for k in range(len(nodes.scores)):
        nodes.scores[k] = 0.0
    for r in range(n_effects):
        for c in range(r + 1):
            nodes.d_root[r, c] = 0.0

    result = same(0.0)
    for batch in range(len(truncation.enters_late)):
        enters_late = truncation.enters_late[batch] > 0
        _set_masses(truncation.before_entry, batch, at.covariance_root, work)
        for k in range(len(nodes.mass)):
            nodes.mass_at_zero[k] = where(enters_late, nodes.mass_at_zero[k], 0.0)
        _find_mode(nodes)
        result -= where(enters_late, _integrate(truncation, nodes), 0.0)
        _add_gradient(truncation, batch, at.covariance_root, work)

    at.entry_term[0] = total(result)
    n_coefficients = len(nodes.scores) - n_effects
    for k in range(n_coefficients):
        at.entry_gradient[k] = total(nodes.scores[n_effects + k])
    entries = problem.prior.root_entries
    for k in range(len(entries)):
        at.entry_gradient[n_coefficients + k] = total(nodes.d_root[entries[k, 0], entries[k, 1]])
