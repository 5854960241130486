"""The Weibull hazard of the joint model, h(t) = shape·t^(shape−1)·exp(risk(t))."""

import numpy as np

from pybequt.design.quadrature import CORRECTION, NODES, WEIGHTS
from pybequt.support.arrays import Array


def node_weights(shape: Array) -> Array:
    """Weights w for which the cumulative hazard at t is t^shape · Σ w·exp(risk(t·node)).

    The plain rule loses accuracy next to t = 0, where t^(shape−1) is not smooth. Its first two
    weights are corrected so that it is exact for a relative hazard that is linear in time.
    """
    rule = shape[..., None] * WEIGHTS * NODES ** (shape[..., None] - 1)
    missed = np.stack([1 - rule.sum(axis=-1), shape / (shape + 1) - rule @ NODES], axis=-1)
    return np.asarray(rule + missed @ CORRECTION.T)


def cumulative_hazard(end: Array, shape: Array, risk: Array) -> Array:
    """`risk` ends in an axis over `hazard_times(end)`, of length 1 if it is constant in time."""
    relative = np.exp(np.minimum(risk, 500))
    if risk.shape[-1] == 1:
        return np.asarray(end**shape * relative[..., 0])
    return np.asarray(end**shape * (node_weights(shape) * relative[..., 1:]).sum(axis=-1))


def log_likelihood(end: Array, event: Array, shape: Array, risk: Array) -> Array:
    """The log density of an event at `end`, or the log chance of being censored there."""
    log_hazard = np.log(shape) + (shape - 1) * np.log(end) + risk[..., 0]
    return np.asarray(event * log_hazard - cumulative_hazard(end, shape, risk))
