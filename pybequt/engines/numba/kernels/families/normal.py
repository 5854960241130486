"""The normal: exp(−z²/2)."""

import math

from pybequt.engines.numba.kernels.buffers import Buffer
from pybequt.engines.numba.kernels.elementary import mills_ratio
from pybequt.engines.numba.kernels.lanes import Lanes, inlined, same, where


@inlined
def density(z: Lanes, logit: Lanes, tau: Lanes, terms: Buffer) -> tuple[Lanes, ...]:
    return 0.5 * z * z, same(1.0), -z, same(0.0), same(0.0)


@inlined
def outer_tail(z: Lanes, logit: Lanes, tau: Lanes, terms: Buffer) -> tuple[Lanes, ...]:
    ratio = mills_ratio(abs(z))
    d_z = where(z < 0, 1.0, -1.0) / ratio
    return 0.5 * z * z, ratio * (1 / math.sqrt(2 * math.pi)), d_z, same(0.0), same(0.0)
