"""exp, log, Φ and Φ⁻¹ for `Lanes`, as polynomials. The C library's take one number at a time."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.polynomial import chebyshev
from scipy.special import erfcx, ndtri_exp

from pybequt.engines.numba.kernels.lanes import (
    Lanes,
    bits_of,
    from_bits,
    inlined,
    same,
    sqrt,
    where,
)

_LOG_2 = math.log(2)
# Adding this rounds a double to a whole number, which then stands in its lowest bits.
_ROUNDER = 1.5 * 2.0**52
_FRACTION_BITS = 52
_EXPONENT_BIAS = 1023
_BITS_OF_ONE = _EXPONENT_BIAS << _FRACTION_BITS
_BITS_OF_2_TO_52 = (_EXPONENT_BIAS + 52) << _FRACTION_BITS
LARGEST_EXPONENT = 700.0


@inlined
def clip(x: Lanes, bound: float) -> Lanes:
    """Within ±bound; a NaN stays one."""
    return where(x > bound, bound, where(x < -bound, -bound, x))


@inlined
def exp(x: Lanes) -> Lanes:
    """To a relative error of 1e-12, and constant beyond ±700."""
    x = clip(x, LARGEST_EXPONENT)
    rounded = x * (1 / _LOG_2) + _ROUNDER
    r = x - (rounded - _ROUNDER) * _LOG_2
    # Taylor's series to degree 10, in pieces that do not wait for each other.
    r2 = r * r
    low = 1 + r + r2 * (1 / 2 + r * (1 / 6))
    middle = 1 / 24 + r * (1 / 120) + r2 * (1 / 720 + r * (1 / 5040))
    high = 1 / 40320 + r * (1 / 362880) + r2 * (1 / 3628800)
    r4 = r2 * r2
    power_of_two = from_bits((bits_of(rounded) + _EXPONENT_BIAS) << _FRACTION_BITS)
    return (low + r4 * (middle + r4 * high)) * power_of_two


@inlined
def log(x: Lanes) -> Lanes:
    """For x from 1e-307 up, to an error of 1e-13. It is NaN where x is negative or not finite."""
    bits = bits_of(x)
    exponent = from_bits((bits >> _FRACTION_BITS) | _BITS_OF_2_TO_52) - (2.0**52 + _EXPONENT_BIAS)
    fraction = from_bits((bits & ((1 << _FRACTION_BITS) - 1)) | _BITS_OF_ONE)
    is_large = fraction > math.sqrt(2)
    fraction = where(is_large, fraction * 0.5, fraction)
    s = (fraction - 1) / (fraction + 1)
    s2 = s * s
    tail = 1 / 9 + s2 * (1 / 11 + s2 * (1 / 13 + s2 * (1 / 15)))
    series = 2 * s * (1 + s2 * (1 / 3 + s2 * (1 / 5 + s2 * (1 / 7 + s2 * tail))))
    result = where(is_large, exponent + 1, exponent) * _LOG_2 + series
    return where(x > 0, result + 0 * x, math.nan)


def _coefficients(function: Callable[[Any], Any], count: int) -> tuple[float, ...]:
    """Of the polynomial that interpolates a function on [−1, 1], from the highest power down."""
    return tuple(chebyshev.cheb2poly(chebyshev.chebinterpolate(function, count - 1))[::-1].tolist())


@inlined
def _polynomial(coefficients: tuple[float, ...], t: Lanes) -> Lanes:
    """Horner's rule on pairs of terms, which halves the steps that wait for each other."""
    result = same(0.0)
    square = t * t
    for k in range(0, len(coefficients), 2):
        result = result * square + (coefficients[k] * t + coefficients[k + 1])
    return result


def _scaled_mills_ratio(t: Any) -> Any:
    """(a + 4)·Φ(−a)/φ(a), which is smooth in t = (a − 4)/(a + 4) for all a ≥ 0."""
    a = 4 * (1 + t) / (1 - t)
    return np.asarray((a + 4) * math.sqrt(math.pi / 2) * erfcx(a / math.sqrt(2)))


_MILLS = _coefficients(_scaled_mills_ratio, 22)


@inlined
def mills_ratio(distance: Lanes) -> Lanes:
    """Φ(−a)/φ(a) for a ≥ 0, to a relative error of 1e-12."""
    inverse = 1 / (distance + 4)
    return inverse * _polynomial(_MILLS, 1 - 8 * inverse)


# The middle and the half-width of the range of 1/√s, for s = √(−2·log p) and p up to ½.
_ROOT_CENTRE, _ROOT_RADIUS = 0.486, 0.436


def _scaled_normal_quantile(t: Any) -> Any:
    """Φ⁻¹(p)/s, which is smooth in 1/√s."""
    s = (_ROOT_CENTRE + _ROOT_RADIUS * t) ** -2
    return ndtri_exp(-s * s / 2) / s


_QUANTILE = _coefficients(_scaled_normal_quantile, 20)


@inlined
def normal_quantile(log_p: Lanes) -> Lanes:
    """Φ⁻¹(p) for p up to ½, to an error of 1e-9 while p is above 1e-300."""
    s = sqrt(-2 * log_p)
    return s * _polynomial(_QUANTILE, (1 / _ROOT_RADIUS) / sqrt(s) - _ROOT_CENTRE / _ROOT_RADIUS)


@inlined
def inverse_logit(logit: Lanes) -> Lanes:
    odds = exp(-abs(logit))
    return where(logit < 0, odds, 1.0) / (1 + odds)
