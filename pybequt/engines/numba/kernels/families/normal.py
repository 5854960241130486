"""The normal: exp(−z²/2)."""

from pybequt.engines.numba.kernels.elementary import log_normal_cdf
from pybequt.engines.numba.kernels.lanes import Lanes, inlined, kernel, same


@inlined
def measured_row(z: Lanes, logit: Lanes, tau: Lanes) -> tuple[Lanes, Lanes, Lanes, Lanes]:
    return 0.5 * z * z, same(1.0), -z, same(0.0)


@kernel
def censored_row(z: Lanes, side: Lanes, tau: Lanes) -> tuple[Lanes, Lanes, Lanes]:
    log_chance, d_mirrored_z = log_normal_cdf(-side * z)
    return log_chance, -side * d_mirrored_z, same(0.0)
