"""The log-likelihood of a batch's event times, and its gradient by the inputs.

A cause's log hazard is log shape + (shape − 1)·log t + covariates·γ + Σ association·feature(t),
plus any spline in log t. Its integral is a sum over the nodes of a quadrature.
"""

import math

from pybequt.engines.numba.kernels.arrays import HazardArrays, Scratch
from pybequt.engines.numba.kernels.buffers import Buffer
from pybequt.engines.numba.kernels.elementary import exp
from pybequt.engines.numba.kernels.lanes import Lanes, inlined, kernel, same, where

_WEIGHT, _D_LOG_SHAPE = range(2)


@kernel
def set_node_weights(hazard: HazardArrays, shape: float, out: Buffer) -> None:
    """Those of `model.hazard.node_weights`, and beneath them their derivatives by log shape."""
    nodes = hazard.nodes
    for k in range(len(nodes)):
        out[_WEIGHT, k] = shape * hazard.weights[k] * nodes[k] ** (shape - 1)
        out[_D_LOG_SHAPE, k] = out[_WEIGHT, k] * (1 + shape * math.log(nodes[k]))
    if shape > hazard.largest_corrected_shape:
        return
    for derivative in range(2):
        missed_mass = 0.0 if derivative else 1.0
        missed_moment = shape / (shape + 1) ** (derivative + 1.0)
        for k in range(len(nodes)):
            missed_mass -= out[derivative, k]
            missed_moment -= out[derivative, k] * nodes[k]
        for k in range(len(nodes)):
            correction = hazard.correction[k]
            out[derivative, k] += correction[0] * missed_mass + correction[1] * missed_moment


@inlined
def _set_constant_terms(hazard: HazardArrays, batch: int, work: Scratch) -> None:
    covariates = hazard.covariates[batch]
    for cause in range(hazard.n_causes):
        covariate_term = same(0.0)
        for k in range(len(covariates)):
            covariate_term += covariates[k] * work.inputs[hazard.gamma[cause, k]]
        work.covariate_terms[cause] = covariate_term
        work.d_covariate_terms[cause] = 0.0
        work.shapes[cause] = exp(work.inputs[hazard.log_shape[cause, 0]])
        if len(hazard.spline[cause]):
            work.spline_sds[cause] = exp(work.inputs[hazard.log_spline_sd[cause, 0]])


@inlined
def _set_features(hazard: HazardArrays, row: Buffer, is_first: bool, work: Scratch) -> None:
    for f in range(len(work.features)):
        if is_first or hazard.feature_varies[f]:
            value = same(0.0)
            for k in range(hazard.feature_width[f]):
                value += row[hazard.feature_start[f] + k] * work.inputs[hazard.feature_inputs[f, k]]
            work.features[f] = value
            work.d_features[f] = 0.0


@inlined
def _add_feature_scores(
    hazard: HazardArrays, row: Buffer, is_last: bool, scores: Buffer, work: Scratch
) -> None:
    """A feature that does not vary has gathered its derivative over all the times."""
    for f in range(len(work.features)):
        if is_last or hazard.feature_varies[f]:
            for k in range(hazard.feature_width[f]):
                column = row[hazard.feature_start[f] + k]
                scores[hazard.feature_inputs[f, k]] += column * work.d_features[f]


@kernel
def log_likelihood(hazard: HazardArrays, batch: int, scores: Buffer, work: Scratch) -> Lanes:
    """Up to a constant, at the inputs in `work`. It adds to `scores`."""
    inputs = work.inputs
    at_times = hazard.at_times[batch]
    n_features = len(work.features)
    n_spline = len(hazard.spline[0])
    result = same(0.0)
    _set_constant_terms(hazard, batch, work)
    for t in range(len(at_times)):
        row = at_times[t]
        _set_features(hazard, row, t == 0, work)
        for cause in range(hazard.n_causes):
            association = hazard.association[cause]
            spline = hazard.spline[cause]
            log_shape = hazard.log_shape[cause, 0]

            time_term = work.shapes[cause] * row[0]
            log_risk = work.covariate_terms[cause] + time_term
            for f in range(n_features):
                log_risk += inputs[association[f]] * work.features[f]
            spline_term = same(0.0)
            if n_spline:
                for k in range(n_spline):
                    spline_term += row[1 + k] * inputs[spline[k]]
                log_risk += work.spline_sds[cause] * spline_term

            if t == 0:
                # At the exit, an event of this cause adds its log hazard.
                has_event = where(abs(hazard.event[batch] - (cause + 1)) < 0.5, 1.0, 0.0)
                result += has_event * (log_risk + inputs[log_shape])
                d_log_hazard = d_log_shape = has_event
            else:
                # Each node takes away its share of the cumulative hazard.
                risk = exp(log_risk)
                late = work.shapes[cause] * hazard.late_weights[batch, t - 1]
                from_zero = work.node_weights[cause]
                d_log_hazard = -risk * where(late > 0, late, from_zero[_WEIGHT, t - 1])
                d_log_shape = -risk * where(late > 0, late, from_zero[_D_LOG_SHAPE, t - 1])
                result += d_log_hazard

            work.d_covariate_terms[cause] += d_log_hazard
            scores[log_shape] += d_log_shape + d_log_hazard * time_term
            for f in range(n_features):
                scores[association[f]] += d_log_hazard * work.features[f]
                work.d_features[f] += d_log_hazard * inputs[association[f]]
            if n_spline:
                d_spline_term = d_log_hazard * work.spline_sds[cause]
                scores[hazard.log_spline_sd[cause, 0]] += d_spline_term * spline_term
                for k in range(n_spline):
                    scores[spline[k]] += d_spline_term * row[1 + k]
        _add_feature_scores(hazard, row, t + 1 == len(at_times), scores, work)

    covariates = hazard.covariates[batch]
    for cause in range(hazard.n_causes):
        for k in range(len(covariates)):
            scores[hazard.gamma[cause, k]] += work.d_covariate_terms[cause] * covariates[k]
    return result
