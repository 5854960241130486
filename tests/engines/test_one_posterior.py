"""Each of JAGS's formulations reaches the posterior of a long run of the compiled engine."""

import functools

import numpy as np
import pytest
from helpers import assert_same_posterior, needs_pyjags, quietly
from small_models import MODELS, ragged

import pybequt as bq
from pybequt.engines.jags.collapsed import covariance

pytestmark = needs_pyjags
slow = pytest.mark.slow
MAIN_SHAPES = (
    "lqm",
    "lqmm correlated",
    "lqmm blocks",
    "lslqmm correlated",
    "lsmm correlated",
    "aldrm correlated",
    "qrjm shared",
)


def summary_with_log_sds(name, priors, **options):
    """Twelve subjects leave variances so heavy-tailed that their sds cannot be compared.

    Under a prior that is flat at 0, a logarithm would have a tail as long, hence the 0.1 added.
    """
    model, formula, arguments = MODELS[name]
    options |= {"priors": priors, "chains": 2, "thin": 4, "seed": 1, "progress": False}
    fit = quietly(getattr(bq, model), formula, ragged(), **arguments, **options)
    for parameter, draws in fit._posterior.draws.population.items():
        if parameter.startswith("Sigma"):
            sd = np.sqrt(np.einsum("...kk->...k", draws))
            draws /= sd[..., None] * sd[..., None, :]
            np.einsum("...kk->...k", draws)[...] = np.log(sd + 0.1 * (priors == "auto"))
    return fit.summary(0.9, robust=False)


@functools.cache
def long_run(name, priors):
    return summary_with_log_sds(name, priors, engine="numba", iterations=24_000)


def cases():
    """CI runs every shape of model under BeQut's priors, and the main shapes under the others."""
    for name in MODELS:
        is_main = name in MAIN_SHAPES
        yield pytest.param(name, "auto", marks=[] if is_main else [pytest.mark.exhaustive])
        yield name, "bequt"


@slow
@pytest.mark.parametrize(("name", "priors"), list(cases()))
def test_the_formulations_agree_with_the_compiled_engine(name, priors):
    by_jags = summary_with_log_sds(name, priors, formulation="collapsed", iterations=5000)
    assert_same_posterior(by_jags, long_run(name, priors))
    by_jags = summary_with_log_sds(name, priors, formulation="mixture", iterations=10_000)
    assert_same_posterior(by_jags, long_run(name, priors))


@pytest.mark.parametrize("noncentred", [False, True])
@pytest.mark.parametrize(
    ("name", "iterations"),
    [
        ("lqmm correlated", 3000),
        # Uncentred, three effects mix so slowly that a shorter run misjudges its own error.
        pytest.param("lqmm blocks", 24_000, marks=slow),
        pytest.param("lqmm three correlated", 24_000, marks=slow),
    ],
)
def test_both_ways_to_sample_a_covariance_give_one_posterior(
    monkeypatch, name, iterations, noncentred
):
    monkeypatch.setattr(covariance, "should_noncentre", lambda *_: noncentred)
    by_jags = summary_with_log_sds(name, "auto", formulation="collapsed", iterations=iterations)
    assert_same_posterior(by_jags, long_run(name, "auto"))
