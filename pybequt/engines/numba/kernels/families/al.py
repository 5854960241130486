"""The asymmetric Laplace: τ(1 − τ)·exp(−z·(τ − 1[z < 0]))."""

from pybequt.engines.numba.kernels.elementary import exp, log
from pybequt.engines.numba.kernels.lanes import Lanes, inlined, kernel, where


@inlined
def measured_row(z: Lanes, logit: Lanes, tau: Lanes) -> tuple[Lanes, Lanes, Lanes, Lanes]:
    d_check_loss = where(z < 0, tau - 1, tau)
    # τ(1 − τ) is exp(−|logit|) times the square of the larger of the two.
    larger = where(logit < 0, 1 - tau, tau)
    loss = z * d_check_loss + abs(logit)
    d_logit = -2 * (tau - 0.5) - tau * (1 - tau) * z
    return loss, larger * larger, -d_check_loss, d_logit


@kernel
def censored_row(z: Lanes, side: Lanes, tau: Lanes) -> tuple[Lanes, Lanes, Lanes]:
    # A right-censored row is the mirror image of a left-censored one, with the limit x.
    x = -side * z
    mass_below = where(side < 0, tau, 1 - tau)
    mass_above = 1 - mass_below
    tail = mass_above * exp(-mass_below * abs(x))
    chance = where(x > 0, 1 - tail, mass_below)
    log_chance = log(chance) + where(x > 0, 0.0, mass_above * x)
    d_x = where(x > 0, mass_below * tail / chance, mass_above)
    d_mirrored_logit = d_x * where(x > 0, 1 + mass_above * x, 1 - mass_below * x)
    return log_chance, -side * d_x, -side * d_mirrored_logit
