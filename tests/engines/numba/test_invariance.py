"""The sampler leaves the posterior as it is, and follows its true gradient."""

from dataclasses import replace

import numpy as np
import pytest
from helpers import model, quietly
from numpy.testing import assert_allclose
from small_models import MODELS, ragged

import pybequt as bq
from pybequt.engines.numba.engine import NumbaEngine
from pybequt.engines.numba.kernels.structures import SAMPLING
from pybequt.model.predictors import predictors
from pybequt.priors import Gamma, InverseWishart, Normal
from pybequt.priors.draws import prior_draws
from pybequt.priors.resolve import resolve_priors
from pybequt.sampling.sampler import prepare


def built(name):
    kind, formula, arguments = MODELS[name]
    return model(formula, ragged(), kind, **arguments)


def walker_for(described, priors, warmup):
    engine = quietly(prepare, NumbaEngine, described, priors, "collapsed")
    chain = engine.start(0, engine.starts(1, 1)[0], np.random.SeedSequence(1), warmup)
    chain.warm_up(warmup)
    return chain.walker


@pytest.mark.parametrize("priors", ["auto", "bequt"])
@pytest.mark.parametrize("name", MODELS)
def test_the_gradient_is_the_log_posterior_s(name, priors):
    described = built(name)
    walker = walker_for(described, resolve_priors(priors, described), 50)
    theta, root = walker.at.theta.values, walker.tuning.root.values
    values = walker.evaluate(theta + 1e-6 * np.vstack([root.T, -root.T]))[1]
    differences = np.subtract(*np.split(values, 2)) / 2e-6
    assert_allclose(walker.evaluate(theta[None])[0][0] @ root, differences, atol=1e-4, rtol=1e-4)


def narrow_priors(described, kind):
    """Priors under which one tuning serves every simulated data set, so that the chain moves."""
    own = {}
    for parameter in described.population:
        if parameter.kind == "coefficients":
            own[parameter.name] = Normal(0.3, 0.3)
        elif parameter.kind == "positive":
            own[parameter.name] = Gamma(8, 8)
        elif kind == "own":
            own[parameter.name] = InverseWishart(1.5, 7)
    preset = {"preset": "bequt", "precision": 2} if kind == "bequt" else {}
    priors = resolve_priors(bq.Priors(**own, **preset), described)
    if kind == "Huang-Wand":
        diagonal = {
            n: replace(p, hyper_blocks=(1,) * len(p.df)) for n, p in priors.covariances.items()
        }
        return replace(priors, covariances=diagonal)
    return priors


def geweke_scores(name, kind, replicates):
    """Draw parameters from the prior, data from the model, and then sweep from those parameters.

    They were a draw of that data set's posterior, so if the sweeps keep the posterior, no function
    of parameters and data changes on average (Geweke 2004). The replicates are independent.
    """
    described, rng = built(name), np.random.default_rng(1)
    design, priors = described.design, narrow_priors(described, kind)
    walker = walker_for(described, priors, 300)
    coordinates, batches = walker.coordinates, walker.coordinates.batches
    before = prior_draws(described, priors, replicates, rng)
    before |= described.new_effects(before, len(design.subjects), rng)
    ys = described.family.at(predictors(before, design.rows, design.subject)).sample(seed=rng)
    order = [np.flatnonzero(design.y == y)[0] for y in coordinates.workspace.y]
    draws = []
    for k, y in enumerate(ys):
        walker.problem.rows.values.values[batches.row, -2, batches.lane] = (
            y[order] / coordinates.unit
        )
        walker.place(*coordinates.from_user({key: own[k] for key, own in before.items()}))
        draws.append(walker.advance(1, 12, SAMPLING))
    after = coordinates.to_user(*(np.concatenate(own) for own in zip(*draws, strict=True)))

    def features(values):
        linear = predictors(values, design.rows, design.subject)
        fitted = described.family.at(linear)
        found = [fitted.logpdf(ys).mean(axis=1), ((fitted.cdf(ys) - 0.5) ** 2).mean(axis=1)]
        for parameter in described.parameters:
            own = np.arcsinh(5 * values[parameter.key])
            own = own if parameter.kind == "effects" else own.reshape(replicates, 1, -1)
            found += [*own.mean(axis=1).T, *(own**2).mean(axis=1).T]
        # BeQut's Wishart priors reach values of σ at which a double cannot hold the simulated y.
        is_sound = (
            np.abs(np.hstack([own for n, own in linear.items() if n != "location"])) < 12
        ).all(axis=1)
        return np.where(is_sound, found, 0)

    changes = features(after) - features(before)
    assert (np.abs(changes[0]) > 0.01).mean() > 0.2, "the chain has to move"
    changes = changes[changes.std(axis=1) > 0]
    return changes.mean(axis=1) / changes.std(axis=1) * np.sqrt(replicates)


@pytest.mark.parametrize("kind", ["auto", "bequt", "own"])
@pytest.mark.parametrize("name", [name for name in MODELS if "qrjm" not in name])
def test_sweeps_keep_the_joint_distribution_of_parameters_and_data(name, kind):
    assert np.abs(geweke_scores(name, kind, 1500)).max() < 4.5


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["auto", "bequt", "own", "Huang-Wand"])
@pytest.mark.parametrize("name", ["lqmm blocks", "lsmm correlated", "aldrm correlated"])
def test_the_same_with_ten_times_the_replicates(name, kind):
    assert np.abs(geweke_scores(name, kind, 15_000)).max() < 4.5
