"""Random numbers for `Lanes`: Blackman and Vigna's xoshiro256++, with a stream for each lane."""

import math

from pybequt.engines.numba.kernels.buffers import Buffer
from pybequt.engines.numba.kernels.elementary import log
from pybequt.engines.numba.kernels.lanes import Bits, Lanes, from_bits, inlined, kernel, sqrt

_BITS_OF_ONE = 1023 << 52


@inlined
def _rotated(bits: Bits, by: int) -> Bits:
    return (bits << by) | (bits >> (64 - by))


@inlined
def uniform(streams: Buffer) -> Lanes:
    """Strictly between 0 and 1."""
    a, b, c, d = streams[0], streams[1], streams[2], streams[3]
    streams[0], streams[1] = a ^ d ^ b, b ^ c ^ a
    streams[2], streams[3] = c ^ a ^ (b << 17), _rotated(d ^ b, 45)
    return from_bits(((_rotated(a + d, 23) + a) >> 12) | _BITS_OF_ONE) - (1 - 2.0**-53)


@kernel
def fill_normal(streams: Buffer, out: Buffer) -> None:
    """Box and Muller's pairs; `out` has an even length."""
    for k in range(0, len(out), 2):
        radius = sqrt(-2 * log(uniform(streams)))
        # Taylor's series give the sine and cosine of a quarter of the angle, doubled twice.
        x = (uniform(streams) - 0.5) * (math.pi / 2)
        y = x * x
        tail = 1 / 362880 - y * (1 / 39916800 - y * (1 / 6227020800))
        sine = x * (1 - y * (1 / 6 - y * (1 / 120 - y * (1 / 5040 - y * tail))))
        tail = 1 / 40320 - y * (1 / 3628800 - y * (1 / 479001600))
        cosine = 1 - y * (1 / 2 - y * (1 / 24 - y * (1 / 720 - y * tail)))
        sine, cosine = 2 * sine * cosine, 1 - 2 * sine * sine
        out[k], out[k + 1] = radius * 2 * sine * cosine, radius * (1 - 2 * sine * sine)
