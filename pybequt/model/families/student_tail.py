"""The tail of Student's t, tabulated once over the distance and k = 1/ν.

    P(T > a) = (1 + k·a²)^(−(1 − k)/2k) · G(s, k) / (a + 3),      s = (a − 3)/(a + 3)

G is smooth for all a ≥ 0 and all ν ≥ 2, up to the normal, so a polynomial holds it to a relative
error of 1e-9. That is several times faster than the incomplete beta function, and the compiled
engine can differentiate it by ν.
"""

import numpy as np
from numpy.polynomial import chebyshev
from scipy import special

from pybequt.support.arrays import Array

PIVOT = 3.0
_TERMS_IN_DISTANCE = 22
_TERMS_IN_NU = 14


def log_height(nu: Array) -> Array:
    """The log density at 0."""
    return np.asarray(-special.betaln(nu / 2, 0.5) - np.log(nu) / 2)


def _log_decay(distance: Array, nu: Array) -> Array:
    return np.asarray((1 - nu) / 2 * np.log1p(distance**2 / nu))


def _exact_remainder(distance: Array, nu: Array) -> Array:
    """The tail over its decay. Where both underflow, a hypergeometric series converges fast."""
    log_decay = _log_decay(distance, nu)
    near = special.stdtr(nu, -distance) * np.exp(-np.maximum(log_decay, -500))
    series = special.hyp2f1(0.5, 1, nu / 2 + 1, -np.minimum(nu / distance**2, 0.5))
    far = np.exp(log_height(nu)) * series / distance
    return np.asarray(np.where(log_decay > -500, near, far))


def _tabulate() -> tuple[Array, Array]:
    s = chebyshev.chebpts1(_TERMS_IN_DISTANCE)
    v = chebyshev.chebpts1(_TERMS_IN_NU)
    distance = (PIVOT * (1 + s) / (1 - s))[:, None]
    nu = 4 / (v + 1)
    values = (distance + PIVOT) * _exact_remainder(distance, nu)
    in_s = np.linalg.solve(np.vander(s), values)
    return np.linalg.solve(np.vander(v), in_s.T).T, np.linalg.solve(np.vander(v), log_height(nu))


# The coefficients of G, by falling powers of s and then of v = 4k − 1; and those of `log_height`.
TAIL_TABLE, HEIGHT_TABLE = _tabulate()


def log_tail(distance: Array, nu: Array) -> Array:
    """log P(T > distance), for distances from 0 up."""
    distance = np.minimum(distance, 1e100)
    powers = np.vander(4 / nu.ravel() - 1, _TERMS_IN_NU)
    s = (distance - PIVOT) / (distance + PIVOT)
    smooth = np.zeros(np.broadcast_shapes(s.shape, nu.shape))
    for coefficient in TAIL_TABLE @ powers.T:
        smooth *= s
        smooth += coefficient.reshape(nu.shape)
    return np.asarray(_log_decay(distance, nu) + np.log(smooth / (distance + PIVOT)))
