"""The times at which a cumulative hazard needs the marker, and their weights."""

import numpy as np

from pybequt.support.arrays import Array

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
# Near t = 0 a Weibull's t^(shape−1) is not smooth, and the rule misses some of its mass and first
# moment. This matrix puts them on the first two nodes. At larger shapes nothing is missed, and a
# correction could make those tiny weights negative.
CORRECTION = np.eye(len(NODES), 2) @ np.linalg.inv([[1, 1], NODES[:2]])
LARGEST_CORRECTED_SHAPE = 4


def hazard_times(entry: Array, end: Array) -> Array:
    """For each span of follow-up: its end, then the quadrature nodes within it.

    After a delayed entry the rule runs over the fourth root of time, in which a Weibull hazard is
    smooth however early the entry.
    """
    shares = np.append(1.0, NODES)
    ratio = (entry / end)[..., None]
    late = (1 - (1 - ratio**0.25) * (1 - shares)) ** 4
    return np.asarray(end[..., None] * np.where(ratio > 0, late, shares))


def late_weights(entry: Array, end: Array) -> Array:
    """The nodes' weights in an integral over log time after a delayed entry; 0 without one."""
    ratio = (entry / end)[..., None]
    length = 1 - ratio**0.25
    return np.asarray((ratio > 0) * 4 * WEIGHTS * length / (1 - length * (1 - NODES)))
