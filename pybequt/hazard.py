"""The Weibull hazard of the joint model, h(t) = shape·t^(shape−1)·exp(risk(t))."""

import numpy as np

from pybequt.arrays import Array

# The 15-point Gauss-Kronrod rule on [-1, 1], from its centre outwards.
_ABSCISSAE = np.array([
    0.0, 0.207784955007898468, 0.405845151377397167, 0.586087235467691130,
    0.741531185599394440, 0.864864423359769073, 0.949107912342758525, 0.991455371120812639,
])  # fmt: skip
_WEIGHTS = np.array([
    0.209482141084727828, 0.204432940075298892, 0.190350578064785410, 0.169004726639267903,
    0.140653259715525919, 0.104790010322250184, 0.063092092629978553, 0.022935322010529225,
])  # fmt: skip
# The same rule on [0, 1].
NODES = (np.concatenate([-_ABSCISSAE[:0:-1], _ABSCISSAE]) + 1) / 2
WEIGHTS = np.concatenate([_WEIGHTS[:0:-1], _WEIGHTS]) / 2
CORRECTION = np.eye(len(NODES), 2) @ np.linalg.inv([[1, 1], NODES[:2]])


def hazard_times(end: Array) -> Array:
    """For each end of follow-up: that time, then the quadrature nodes before it."""
    return np.asarray(end[..., None] * np.concatenate([[1.0], NODES]))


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
