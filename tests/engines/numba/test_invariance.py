"""The sampler leaves the posterior as it is, and follows its true gradient."""

from dataclasses import replace

import numpy as np
import pytest
from helpers import model, quietly
from numpy.testing import assert_allclose
from scipy import stats
from small_models import EXTENDED, JOINT_MODELS, MODELS, ragged

import pybequt as bq
from pybequt.engines.numba.engine import NumbaEngine
from pybequt.model import censoring
from pybequt.model.predictors import predictors
from pybequt.priors import Gamma, InverseWishart, Normal
from pybequt.priors.describe import prior_name
from pybequt.priors.draws import prior_draws
from pybequt.priors.resolve import resolve_priors
from pybequt.sampling.sampler import prepare
from pybequt.support.arrays import block_slices

EVERY = MODELS | EXTENDED | JOINT_MODELS


def built(name):
    kind, formula, arguments = EVERY[name]
    return model(formula, ragged(), kind, **arguments)


def position_for(described, priors, warmup):
    engine = quietly(prepare, NumbaEngine, described, priors, "collapsed")
    chain = engine.start(0, engine.starts(1, 1)[0], np.random.SeedSequence(1), warmup)
    chain.warm_up(warmup)
    return chain.position


@pytest.mark.parametrize("priors", ["auto", "bequt"])
@pytest.mark.parametrize("name", EVERY)
def test_the_gradient_is_the_log_posterior_s(name, priors):
    described = built(name)
    position = position_for(described, resolve_priors(priors, described), 50)
    for walker in position.walkers:
        position.evaluate(walker, walker.at.theta.values[None])
        theta, root = walker.at.theta.values, walker.tuning.root.values
        values = position.evaluate(walker, theta + 1e-6 * np.vstack([root.T, -root.T]))[1]
        differences = np.subtract(*np.split(values, 2)) / 2e-6
        gradient = position.evaluate(walker, theta[None])[0][0]
        assert_allclose(gradient @ root, differences, atol=1e-4, rtol=1e-4)


def narrow_priors(described, kind):
    """Priors under which one tuning serves every simulated data set, so that the chain moves."""
    own = {}
    for parameter in described.population:
        if parameter.kind == "coefficients":
            own[parameter.name] = Normal(0.3, 0.3)
        elif parameter.kind == "positive":
            own[parameter.name] = Gamma(8, 8)
    if kind == "own":
        blocks = [block for block in described.blocks if block.is_normal]
        own["covariances"] = {prior_name(block): InverseWishart(1.5, 7) for block in blocks}
    preset = {"preset": "bequt", "precision": 2} if kind == "bequt" else {}
    priors = resolve_priors(bq.Priors(**own, **preset), described)
    if kind == "Huang-Wand":
        diagonal = {
            n: replace(p, hyper_blocks=(1,) * len(p.df)) for n, p in priors.covariances.items()
        }
        return replace(priors, covariances=diagonal)
    return priors


@pytest.mark.parametrize("name", ["lqmm three correlated", "aldrm tied apart", "joint slope"])
def test_the_target_is_the_posterior_with_both_jacobians(name):
    """As Σ's root C changes with the standardised effects fixed, by SciPy's densities."""
    described = built(name)
    position = position_for(described, narrow_priors(described, "own"), 50)
    (walker,), gaps = position.walkers, []
    own, start = walker.coordinates, walker.at.theta.values.copy()

    def covariances(theta):
        values = own.to_user(theta[None], np.zeros((1, 1, own.effects)))
        whole = [(block.covariance(values)[0], block.is_free) for block in described.blocks]
        return np.concatenate([matrix[np.tril(is_free)] for matrix, is_free in whole])

    for seed in range(4):
        theta = start.copy()
        theta[own.coefficients :] *= np.random.default_rng(seed).uniform(0.6, 1.5, len(own.entries))
        ours = position.evaluate(walker, theta[None])[1][0]
        walker.take_proposal()
        centred = own.batches.to_subjects(walker.at.centred.values)
        values = own.to_user(theta[None], (centred - own.centred(theta, 0 * centred))[None])
        expected = sum(term.log_likelihood(values).sum() for term in described.terms)
        for block in described.blocks:
            whole, effects = block.covariance(values)[0], block.effects(values)[0]
            expected += stats.multivariate_normal(cov=whole).logpdf(effects).sum()
            for size, span in zip(block.sizes, block_slices(block.sizes), strict=True):
                expected += stats.invwishart(7, 1.5 * np.eye(size)).logpdf(whole[span, span])
        steps = 1e-6 * np.eye(len(theta))[own.coefficients :]
        expected += np.linalg.slogdet(
            [covariances(theta + h) - covariances(theta - h) for h in steps]
        )[1]
        precision = walker.tuning.information.values[own.batches.of(slice(None))] + own.precision(
            theta
        )
        gaps.append(ours - expected + np.linalg.slogdet(precision)[1].sum() / 2)
    assert np.ptp(gaps) < 1e-6


def geweke_scores(name, kind, replicates):
    """Draw parameters from the prior, data from the model, and then sweep from those parameters.

    They were a draw of that data set's posterior, so if the sweeps keep the posterior, no function
    of parameters and data changes on average (Geweke 2004). The replicates are independent.
    """
    described, rng = built(name), np.random.default_rng(1)
    design, priors = described.design, narrow_priors(described, kind)
    position = position_for(described, priors, 300)
    before = prior_draws(described, priors, replicates, rng)
    before |= described.all_new_effects(before, rng)
    ys = described.family.at(predictors(before, design.rows, design.subject)).sample(seed=rng)
    sides = np.zeros_like(ys)
    if design.side is not None:
        # Each row that the design marks is censored on that side of 0.5.
        sides = np.where(design.side * (ys - 0.5) > 0, design.side, 0)
        ys = np.where(sides == 0, ys, 0.5)
    draws = []
    for k, (y, side) in enumerate(zip(ys, sides, strict=True)):
        for walker in position.walkers:
            own, rows = walker.coordinates, walker.problem.rows
            outcome = rows.values.values[:, rows.y_column :]
            for column, values in enumerate([y / own.unit, side == 0, side][: outcome.shape[1]]):
                outcome[own.batches.row, column, own.batches.lane] = values[own.workspace.order]
        position.place({key: own[k] for key, own in before.items()})
        draws.append(position.sample(1, 12))
    after = {key: np.concatenate([draw[key] for draw in draws]) for key in draws[0]}

    def features(values):
        linear = predictors(values, design.rows, design.subject)
        fitted = described.family.at(linear)
        found = [
            censoring.log_likelihood(fitted, ys, sides).mean(axis=1),
            ((fitted.cdf(ys) - 0.5) ** 2).mean(axis=1),
        ]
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


# The quick tests take each model once, under the default priors; the slow ones take the rest.
QUICK_CASES = [
    ("lqm", "auto"),
    ("lqmm correlated", "auto"),
    ("lslqmm correlated", "auto"),
    ("lsmm correlated", "auto"),
    ("aldrm correlated", "auto"),
]


@pytest.mark.parametrize(
    ("name", "kind"),
    [
        pytest.param(name, kind, marks=[] if (name, kind) in QUICK_CASES else [pytest.mark.slow])
        for name in MODELS | EXTENDED
        for kind in ("auto", "bequt", "own")
        if "qrjm" not in name
    ],
)
def test_sweeps_keep_the_joint_distribution_of_parameters_and_data(name, kind):
    assert np.abs(geweke_scores(name, kind, 1500)).max() < 4.5


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["auto", "bequt", "own", "Huang-Wand"])
@pytest.mark.parametrize("name", ["lqmm blocks", "lsmm correlated", "aldrm correlated"])
def test_the_same_with_ten_times_the_replicates(name, kind):
    assert np.abs(geweke_scores(name, kind, 15_000)).max() < 4.5
