import functools
import gc

import matplotlib
import matplotlib.pyplot as plt
import pytest
from helpers import JOINT, MILK, QUICK, TINY, few_cows, few_patients, quietly
from hypothesis import settings

import pybequt as bq
from pybequt.engines.choice import has_jags
from pybequt.engines.numba.compilation import cache_folder

matplotlib.use("agg")
# The libraries' own objects are many, and the usual threshold has them searched again and again.
gc.set_threshold(100_000)
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")

SCALE = "~ week10 + (1 | cow)"
RECIPES = {
    "lqm": lambda: bq.lqm("protein ~ week10 + diet", few_cows(), tau=0.25, **QUICK),
    "lqmm": lambda: bq.lqmm("protein ~ poly(week10, 2) + (week10 || cow)", few_cows(), **QUICK),
    "lslqmm": lambda: bq.lslqmm(MILK, few_cows(), SCALE, tau=0.3, **QUICK),
    "lsmm": lambda: bq.lsmm(MILK, few_cows(), SCALE, **QUICK),
    "aldrm": lambda: bq.aldrm(MILK, few_cows(), SCALE, "~ week10 + (1 | cow)", **QUICK),
    "beta": lambda: bq.aldrm(MILK, few_cows(), SCALE, "beta", **QUICK),
    "serial": lambda: bq.drm(MILK, few_cows(), SCALE, "~ 1", autocorrelation="week10", **QUICK),
    "qrjm": lambda: bq.qrjm("log_bili ~ year + (year | id)", few_patients(), **JOINT, **QUICK),
}


def pytest_sessionstart(session):
    """Compile the sampler before the workers start, or each of them would."""
    if not hasattr(session.config, "workerinput") and not any(cache_folder().rglob("*.nbc")):
        quietly(bq.lqm, "income ~ 1", bq.datasets.engel(), **TINY)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """With `--dist loadgroup`, one worker runs a whole file, and so makes its fixtures once."""
    for item in items:
        if not item.get_closest_marker("slow"):
            item.add_marker(pytest.mark.xdist_group(item.path.stem))


@pytest.fixture(scope="session")
def fits():
    """A short fit of each model, by name, made when it is first asked for."""
    return functools.cache(lambda name: quietly(RECIPES[name]))


@pytest.fixture(params=[name for name in RECIPES if name != "serial"])
def any_fit(request, fits):
    """Each of BeQut's models."""
    return fits(request.param)


@pytest.fixture
def fit(fits):
    return fits("aldrm")


@pytest.fixture
def milk():
    return bq.datasets.milk()


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call():
    """Without PyJAGS the tests run on the compiled engine, except those that ask for JAGS."""
    try:
        return (yield)
    except bq.PyBeQutError as error:
        if not has_jags() and "engine='jags'" in str(error):
            pytest.skip("PyJAGS is not installed")
        raise
