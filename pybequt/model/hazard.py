"""A joint model's hazard, h(t) = shape·t^(shape−1)·exp(risk(t)); a spline is part of the risk."""

import numpy as np

from pybequt.design.quadrature import (
    CORRECTION,
    LARGEST_CORRECTED_SHAPE,
    NODES,
    WEIGHTS,
    hazard_times,
    late_weights,
)
from pybequt.support.arrays import Array


def node_weights(shape: Array) -> Array:
    """Weights w for which the cumulative hazard at t is t^shape · Σ w·exp(risk(t·node)).

    With the correction, the rule is exact for a relative hazard that is linear in time.
    """
    rule = shape[..., None] * WEIGHTS * NODES ** (shape[..., None] - 1)
    missed = np.stack([1 - rule.sum(axis=-1), shape / (shape + 1) - rule @ NODES], axis=-1)
    is_corrected = shape[..., None] <= LARGEST_CORRECTED_SHAPE
    return np.asarray(rule + is_corrected * missed @ CORRECTION.T)


def _bounded_exp(x: Array) -> Array:
    return np.asarray(np.exp(np.minimum(x, 500)))


def cumulative_hazard(entry: Array, end: Array, shape: Array, risk: Array) -> Array:
    """`risk` ends in an axis over the `hazard_times`, of length 1 if it is constant in time."""
    if not entry.any():
        relative = _bounded_exp(risk)
        if risk.shape[-1] == 1:
            return np.asarray(end**shape * relative[..., 0])
        return np.asarray(end**shape * (node_weights(shape) * relative[..., 1:]).sum(axis=-1))
    # After a delayed entry the times can be calendar years, and t^shape alone would overflow.
    if risk.shape[-1] == 1:
        at_end = _bounded_exp(shape * np.log(end) + risk[..., 0])
        return np.asarray(at_end * (1 - (entry / end) ** shape))
    is_late = (entry > 0)[..., None]
    # From time 0, the nodes' own powers of time are in their weights.
    times = np.where(is_late, hazard_times(entry, end)[..., 1:], end[..., None])
    weights = np.where(is_late, shape[..., None] * late_weights(entry, end), node_weights(shape))
    at_nodes = _bounded_exp(shape[..., None] * np.log(times) + risk[..., 1:])
    return np.asarray(np.einsum("...k,...k->...", at_nodes, weights))


def log_hazard(end: Array, shape: Array, risk: Array) -> Array:
    return np.asarray(np.log(shape) + (shape - 1) * np.log(end) + risk[..., 0])


def log_likelihood(entry: Array, end: Array, event: Array, shape: Array, risk: Array) -> Array:
    """One cause's share of the log density of an event at `end`, or of being censored there."""
    cumulative = cumulative_hazard(entry, end, shape, risk)
    return np.asarray(event * log_hazard(end, shape, risk) - cumulative)
