"""The vector arithmetic, against NumPy, SciPy and the generator's definition."""

import numba
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats

from pybequt.engines.numba.kernels import elementary, noise
from pybequt.engines.numba.kernels.buffers import Buffer, zero_lanes
from pybequt.engines.numba.kernels.lanes import WIDTH


def applied(function, values):
    @numba.njit
    def each(buffer):
        for k in range(len(buffer)):
            buffer[k] = function(buffer[k])

    each(buffer := Buffer(np.reshape(values, (-1, WIDTH)), lanes=True))
    return buffer.values.ravel()


def test_exp_over_its_whole_range():
    beyond = np.resize([701, -701, 1e300, -1e300, np.inf, -np.inf, np.nan, 0], WIDTH)
    x = np.concatenate([np.linspace(-700, 700, 800_000), beyond])
    assert_allclose(applied(elementary.exp, x), np.exp(x.clip(-700, 700)), rtol=1e-12)


def test_log_over_its_whole_range():
    x = np.concatenate([np.geomspace(1e-307, 1e308, 400_000), np.linspace(0.5, 2, 400_000)])
    found = applied(elementary.log, np.append(x, np.resize([-1, 0, np.inf, np.nan], WIDTH)))
    assert_allclose(found[:-WIDTH], np.log(x), rtol=1e-15, atol=1e-13)
    assert np.isnan(found[-WIDTH:]).all()


def test_mills_ratio_over_its_whole_range():
    x = np.concatenate([np.linspace(0, 40, 160_000), np.geomspace(40, 1e150, 1600)])
    expected = np.sqrt(np.pi / 2) * special.erfcx(x / np.sqrt(2))
    assert_allclose(applied(elementary.mills_ratio, x), expected, rtol=1e-12)


def test_the_normal_quantile_over_its_whole_range():
    log_p = -np.geomspace(np.log(2), 700, 160_000)
    assert_allclose(applied(elementary.normal_quantile, log_p), special.ndtri_exp(log_p), 0, 1e-9)
    beyond = -np.geomspace(700, 1e200, 1600)
    assert_allclose(applied(elementary.normal_quantile, beyond), special.ndtri_exp(beyond), 1e-5)


@pytest.fixture
def streams():
    return Buffer(np.random.default_rng(1).integers(2**64, size=(4, WIDTH), dtype=np.uint64), True)


def test_the_uniforms_are_xoshiro256_plus_plus(streams):
    def rotated(x, by):
        return (x << by | x >> (64 - by)) % 2**64

    s, expected = [int(word) for word in streams.values[:, 5]], []
    for _ in range(100):
        expected.append((((rotated((s[0] + s[3]) % 2**64, 23) + s[0]) % 2**64 >> 12) + 0.5) / 2**52)
        shifted = (s[1] << 17) % 2**64
        for one, other in ((2, 0), (3, 1), (1, 2), (0, 3)):
            s[one] ^= s[other]
        s[2], s[3] = s[2] ^ shifted, rotated(s[3], 45)

    @numba.njit
    def fill(streams, out):
        for k in range(len(out)):
            out[k] = noise.uniform(streams)

    fill(streams, out := zero_lanes(100))
    assert_array_equal(out.values[:, 5], expected)


def test_the_normals_are_standard_and_independent(streams):
    numba.njit(lambda streams, out: noise.fill_normal(streams, out))(
        streams, out := zero_lanes(100_000)
    )
    assert stats.kstest(out.values.ravel(), "norm").pvalue > 0.001
    pairs = out.values.reshape(-1, 2 * WIDTH)
    for values in (pairs, pairs**2):
        assert np.abs(np.corrcoef(values.T) - np.eye(2 * WIDTH)).max() < 4.5 / np.sqrt(len(pairs))
