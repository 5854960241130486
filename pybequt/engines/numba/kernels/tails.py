"""What follows from any family's outer tail: a censored row's chance, and a row's normal score.

Both come with their derivatives by z, by logit τ and by the family's constant.
"""

import math

from pybequt.engines.numba.kernels import families
from pybequt.engines.numba.kernels.buffers import Buffer
from pybequt.engines.numba.kernels.elementary import exp, log, normal_quantile
from pybequt.engines.numba.kernels.lanes import Lanes, inlined, kernel, where


@kernel
def _outer_tail(
    family: int, z: Lanes, logit: Lanes, tau: Lanes, terms: Buffer
) -> tuple[Lanes, ...]:
    """One copy of every family's, for both callers."""
    return families.outer_tail(family, (z, logit, tau, terms))  # type: ignore[no-any-return]


@inlined
def _tail_or_rest(is_tail: Lanes, tail: Lanes, loss: Lanes, factor: Lanes) -> tuple[Lanes, Lanes]:
    """The log of the tail or of 1 − tail, and its derivative by the log of the tail."""
    log_chance = log(where(is_tail, factor, 1 - tail)) - where(is_tail, loss, 0.0)
    return log_chance, where(is_tail, 1.0, tail / (tail - 1))


@kernel
def log_chance_beyond(
    family: int, z: Lanes, side: Lanes, logit: Lanes, tau: Lanes, terms: Buffer
) -> tuple[Lanes, ...]:
    loss, factor, d_z, d_logit, d_constant = _outer_tail(family, z, logit, tau, terms)
    is_tail = where(z < 0, -side, side) > 0
    log_chance, d_log_tail = _tail_or_rest(is_tail, factor * exp(-loss), loss, factor)
    return log_chance, d_log_tail * d_z, d_log_tail * d_logit, d_log_tail * d_constant


@inlined
def normal_score(
    family: int, z: Lanes, logit: Lanes, tau: Lanes, terms: Buffer
) -> tuple[Lanes, ...]:
    """Φ⁻¹(F), from the smaller of the chances on the two sides of z."""
    loss, factor, d_z, d_logit, d_constant = _outer_tail(family, z, logit, tau, terms)
    tail = factor * exp(-loss)
    is_tail = tail < 0.5
    log_chance, d_log_tail = _tail_or_rest(is_tail, tail, loss, factor)
    quantile = normal_quantile(log_chance)
    sign = where(z < 0, 1.0, -1.0) * where(is_tail, 1.0, -1.0)
    d_log_tail *= sign * math.sqrt(2 * math.pi) * exp(log_chance + 0.5 * quantile * quantile)
    return sign * quantile, d_log_tail * d_z, d_log_tail * d_logit, d_log_tail * d_constant
