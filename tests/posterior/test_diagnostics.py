import numpy as np
import pytest
from arviz_stats.base import array_stats
from scipy.signal import lfilter

from pybequt.posterior.diagnostics import diagnostics


@pytest.mark.parametrize("correlation", [-0.7, 0, 0.6, 0.999])
@pytest.mark.parametrize("shape", [(2, 8), (3, 11), (4, 250), (3, 1001)])
@pytest.mark.parametrize("digits", [0, 12])
def test_the_diagnostics_are_arviz_s(correlation, shape, digits):
    noise = np.random.default_rng(1).standard_t(4, shape)
    draws = lfilter([1], [1, -correlation], noise).round(digits)
    theirs = {
        "mcse": array_stats.mcse(draws, method="mean"),
        "ess_bulk": array_stats.ess(draws, method="bulk"),
        "ess_tail": array_stats.ess(draws, method="tail", prob=(0.05, 0.95)),
        "r_hat": array_stats.rhat(draws),
    }
    assert diagnostics(draws) == pytest.approx({k: float(v) for k, v in theirs.items()}, rel=1e-9)
