import numpy as np
import pytest
from scipy.signal import lfilter

from pybequt.posterior.diagnostics import diagnostics


@pytest.mark.parametrize("unit", [1, 1e-20])
@pytest.mark.parametrize("chains", [1, 4])
def test_the_effective_size_of_an_autoregression(chains, unit):
    noise = np.random.default_rng(1).normal(size=(chains, 40_000))
    draws = unit * lfilter([0.8], [1, -0.6], noise)
    found = diagnostics(draws)
    effective = draws.size * (1 - 0.6) / (1 + 0.6)
    assert found["ess_bulk"] == pytest.approx(effective, rel=0.1)
    assert found["mcse"] / unit == pytest.approx(effective**-0.5, rel=0.1)
    assert found["r_hat"] < 1.01


def test_a_single_chain_with_a_trend_has_not_converged():
    draws = np.random.default_rng(1).normal(size=(1, 1000)) + np.linspace(0, 2, 1000)
    assert diagnostics(draws)["r_hat"] > 1.1
