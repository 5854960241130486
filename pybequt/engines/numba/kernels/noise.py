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
    a = streams[0]
    b = streams[1]
    c = streams[2]
    d = streams[3]
    streams[0] = a ^ d ^ b
    streams[1] = b ^ c ^ a
    streams[2] = c ^ a ^ (b << 17)
    streams[3] = _rotated(d ^ b, 45)
    random_bits = _rotated(a + d, 23) + a
    from_1_to_2 = from_bits((random_bits >> 12) | _BITS_OF_ONE)
    return from_1_to_2 - (1 - 2.0**-53)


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
        half_sine = 2 * sine * cosine
        half_cosine = 1 - 2 * sine * sine
        out[k] = radius * 2 * half_sine * half_cosine
        out[k + 1] = radius * (1 - 2 * half_sine * half_sine)
