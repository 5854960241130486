"""The sampler's target is the posterior, and it follows the true gradient."""

from dataclasses import replace

import numba
import numpy as np
import pandas as pd
import pytest
from compiled import built, narrow_priors, position_for
from helpers import model, scipy_family, serial_correlation
from numpy.testing import assert_allclose
from scipy import stats
from small_models import EVERY, ragged

from pybequt.engines.numba.kernels.buffers import Buffer, zeros
from pybequt.engines.numba.kernels.population import coefficient_log_prior
from pybequt.engines.numba.warmup import choose_ridge_moves, has_long_tails
from pybequt.model.model import build_model
from pybequt.model.parameters import Parameter
from pybequt.model.predictors import predictors
from pybequt.posterior.response_views import ResponseView
from pybequt.priors.resolve import resolve_priors
from pybequt.support.arrays import block_slices, rows_by_subject


@pytest.mark.parametrize("priors", ["auto", pytest.param("bequt", marks=pytest.mark.slow)])
@pytest.mark.parametrize("name", EVERY)
def test_the_gradient_is_the_log_posterior_s(name, priors):
    described = built(name)
    position = position_for(described, resolve_priors(priors, described), 50)
    for factor in position.factors:
        position.evaluate(factor, factor.at.theta.values[None])
        theta, root = factor.at.theta.values, factor.tuning.proposal_root.values
        values = position.evaluate(factor, theta + 1e-6 * np.vstack([root.T, -root.T]))[1]
        differences = np.subtract(*np.split(values, 2)) / 2e-6
        gradient = position.evaluate(factor, theta[None])[0][0]
        assert_allclose(gradient @ root, differences, atol=1e-4, rtol=1e-4)


@pytest.mark.parametrize(
    "name", ["lqmm three correlated", "aldrm tied apart", "joint slope", "lsmm binary outcome"]
)
def test_the_target_is_the_posterior_with_both_jacobians(name):
    """As Σ's root C changes with the standardised effects fixed, by SciPy's densities."""
    described = built(name)
    position = position_for(described, narrow_priors(described, "own"), 50)
    (factor,), gaps = position.factors, []
    coordinates, start = factor.coordinates, factor.at.theta.values.copy()

    def covariances(theta):
        values = coordinates.to_user(theta[None], np.zeros((1, 1, coordinates.n_effects)))
        whole = [(block.covariance(values)[0], block.is_free) for block in described.blocks]
        return np.concatenate([matrix[np.tril(is_free)] for matrix, is_free in whole])

    for seed in range(4):
        theta = start.copy()
        theta[coordinates.layout.covariance] *= np.random.default_rng(seed).uniform(
            0.6, 1.5, len(coordinates.root_entries)
        )
        ours = position.evaluate(factor, theta[None])[1][0]
        factor.take_proposal()
        centred = coordinates.batches.to_subjects(factor.at.centred.values)
        values = coordinates.to_user(
            theta[None], (centred - coordinates.centred(theta, 0 * centred))[None]
        )
        expected = sum(term.log_likelihood(values).sum() for term in described.terms)
        for block in described.blocks:
            whole, effects = block.covariance(values)[0], block.effects(values)[0]
            expected += stats.multivariate_normal(cov=whole).logpdf(effects).sum()
            for size, span in zip(block.sizes, block_slices(block.sizes), strict=True):
                expected += stats.invwishart(7, 1.5 * np.eye(size)).logpdf(whole[span, span])
        steps = 1e-6 * np.eye(len(theta))[coordinates.layout.covariance]
        expected += np.linalg.slogdet(
            [covariances(theta + h) - covariances(theta - h) for h in steps]
        )[1]
        precision = factor.tuning.information.values[
            coordinates.batches.of(slice(None))
        ] + coordinates.precision(theta)
        gaps.append(ours - expected + np.linalg.slogdet(precision)[1].sum() / 2)
    assert np.ptp(gaps) < 1e-6


def scipy_marginal(family, at):
    """The log density and the CDF as functions of y."""
    if family != "t":
        distribution = scipy_family(at)
        return distribution.logpdf, distribution.cdf

    def standard(y):
        z = (y - at["mu"]) / at["sigma"]
        return z / (2 * np.where(z < 0, at["tau"], 1 - at["tau"]))

    def cdf(y):
        below = stats.t.cdf(standard(y), at["nu"])
        return np.where(y < at["mu"], 2 * at["tau"] * below, 1 - 2 * (1 - at["tau"]) * (1 - below))

    return lambda y: stats.t.logpdf(standard(y), at["nu"]) - np.log(at["sigma"]), cdf


@pytest.mark.parametrize("name", ["lsmm serial", "t serial", "aldrm serial nested", "t one series"])
def test_the_likelihood_is_that_of_a_dense_gaussian_copula(name):
    """In the kernel and in Python, as all parameters and effects change."""
    described = built(name)
    design = described.design
    position = position_for(described, narrow_priors(described, "own"), 50)
    gaps = []
    for _ in range(4):
        values = position.sample(1, 30)
        point = {key: draws[0] for key, draws in values.items()}
        linear = {n: v[0] for n, v in predictors(values, design.rows, design.subject).items()}
        logpdf, cdf = scipy_marginal(described.family.name, described.family.parameters(linear))
        scores = stats.norm.ppf(cdf(design.y))
        expected = (logpdf(design.y) - stats.norm.logpdf(scores)).sum()
        for rows in rows_by_subject(design.response.series):
            time = design.table[design.specification.autocorrelation].iloc[rows]
            matrix = serial_correlation(time, point["ar_range"], point.get("ar_nugget", 0))
            expected += stats.multivariate_normal(cov=matrix).logpdf(scores[rows])
        assert described.measurements.log_likelihood(values).sum() == pytest.approx(expected)

        # The outer factor's turn also counts the prior of the effects within it.
        position.place(point)
        innermost = position.factors[-1]
        by_subject = innermost.at.log_likelihood.values[
            innermost.coordinates.batches.of(slice(None))
        ]
        gaps.append(by_subject.sum() - expected)
    assert np.ptp(gaps) < 1e-6


def scipy_log_likelihood(described, point):
    """From the table and the parameters as users see them, with none of the package's terms."""
    design = described.design
    rows = design.rows
    subject = design.subject
    linear = {}
    for name in described.family.links:
        predictor = design.parts[name].predictor
        fixed = rows[name].fixed @ point.get(predictor.coefficients, np.zeros(0))
        own = (rows[name].random * point.get(predictor.effects, np.zeros((12, 0)))[subject]).sum(1)
        if name == "location" and "delta" in point:
            w = rows["subject_sd"].fixed + design.parts["subject_sd"].centre
            own *= np.exp((w - w.mean(axis=0)) @ point["delta"])
        linear[name] = rows[name].offset + fixed + own
    at = described.family.parameters(linear | point)
    logpdf, cdf = scipy_marginal(described.family.name, at)
    table = design.table
    if "cutpoint" in point:
        cuts = np.r_[-np.inf, 1.5, point["cutpoint"], 4.5, np.inf]
        lower, upper = cuts[table["score"].astype(int)], cuts[table["score"].astype(int) + 1]
    elif "score" in table:
        lower = np.where(table["score"] == 0, -np.inf, table["score"] - 0.5)
        upper = np.where(table["score"] == 4, np.inf, table["score"] + 0.5)
    else:
        known = table.get("known", 0 * table["y"])
        lower = np.where(known == -1, -np.inf, table["y"])
        upper = np.select([known == 1, known == 2], [np.inf, table.get("top", 0)], table["y"])
    with np.errstate(divide="ignore"):
        total = np.where(lower < upper, np.log(cdf(upper) - cdf(lower)), logpdf(design.y)).sum()
    if "association" in point:
        first = table.groupby("id").first()
        effects = np.hstack([point[name] for name in "bua" if name in point])
        mean = point["gamma"][0] + point["gamma"][1] * first["g"] + effects @ point["association"]
        total += stats.bernoulli(stats.logistic.cdf(mean)).logpmf(first["died"]).sum()
    return total


def assert_has_likelihood(name, from_scipy):
    """In the kernel and in Python, as all parameters and effects change."""
    described = built(name)
    position = position_for(described, narrow_priors(described, "own"), 50)
    (factor,), gaps = position.factors, []
    for _ in range(4):
        values = position.sample(1, 30)
        point = {key: draws[0] for key, draws in values.items()}
        expected = from_scipy(described, point)
        in_python = sum(term.log_likelihood(values).sum() for term in described.terms)
        assert in_python == pytest.approx(expected)
        position.place(point)
        lanes = factor.coordinates.batches.of(slice(None))
        gaps.append(factor.at.log_likelihood.values[lanes].sum() - expected)
    assert np.ptp(gaps) < 1e-6


@pytest.mark.parametrize(
    "name",
    ["lsmm rounded", "lqmm intervals", "t ordinal", "lsmm subject_sd", "lsmm binary outcome"],
)
def test_intervals_multiplied_effects_and_outcomes_have_scipy_s_likelihood(name):
    assert_has_likelihood(name, scipy_log_likelihood)


def scipy_likelihood_of_responses(described, point):
    """Each response from its own rows, and the copula with one matrix for all measurements."""
    values = {key: value[None] for key, value in point.items()}
    total, by_response = 0, []
    for design in described.design.members:
        view = ResponseView(described, build_model(design))
        own = view.values(values)
        subject = view.subjects[design.subject]
        at = view.own.family.parameters(predictors(own, design.rows, subject))
        logpdf, cdf = scipy_marginal(view.own.family.name, {k: v[0] for k, v in at.items()})
        total += logpdf(design.y).sum()
        by_response.append(design.table.assign(score=stats.norm.ppf(cdf(design.y))))
    rows = pd.concat(by_response, keys=range(len(by_response)), names=["response", "row"])
    response, row = (rows.index.get_level_values(k).to_numpy() for k in range(2))
    if "rescor" in point:
        vy, wy, wv = point["rescor"]
        between = np.array([[1, vy, wy], [vy, 1, wv], [wy, wv, 1]])
        matrix = between[np.ix_(response, response)] * (row[:, None] == row)
    else:
        time, series = rows["visit"].to_numpy(), 2 * rows["id"].to_numpy() + response
        decay = np.exp(-np.abs(time[:, None] - time) / point["ar_range"][response])
        matrix = (1 - point["ar_nugget"][response]) * decay * (series[:, None] == series)
        np.fill_diagonal(matrix, 1)
    copula = stats.multivariate_normal(cov=matrix).logpdf(rows["score"])
    return total + copula - stats.norm.logpdf(rows["score"]).sum()


@pytest.mark.parametrize(
    "name", ["responses correlated", "responses of three families", "responses serial"]
)
def test_several_responses_have_scipy_s_likelihood(name):
    assert_has_likelihood(name, scipy_likelihood_of_responses)


@pytest.mark.parametrize("name", ["t one series", "joint serial"])
def test_nu_and_the_autocorrelation_have_their_stated_priors(name):
    described = built(name)
    position = position_for(described, resolve_priors("auto", described), 50)
    (factor,) = position.factors
    layout = factor.coordinates.layout
    span = described.design.table.groupby(described.design.subject)["t"].agg(np.ptp)
    places = [layout.places(key).item() for key in ("nu", "ar_nugget", "ar_range")]
    gaps = []
    for entries in np.random.default_rng(1).normal(size=(4, 3)):
        theta = factor.at.theta.values.copy()
        theta[places] = entries
        values = factor.coordinates.to_user(
            theta[None], np.zeros((1, 1, factor.coordinates.n_effects))
        )
        assert 1 / values["nu"] == pytest.approx(0.5 - 0.495 * stats.logistic.cdf(entries[0]))
        expected = stats.logistic.logpdf(entries[:2]).sum() + entries[2]
        expected += stats.expon(scale=span[span > 0].median()).logpdf(np.exp(entries[2]))
        gaps.append(log_prior(factor.problem.prior, Buffer(theta), zeros(layout.size)) - expected)
    assert np.ptp(gaps) < 1e-9


@numba.njit
def log_prior(prior, theta, gradient):
    return coefficient_log_prior(prior, theta, gradient)


@pytest.mark.parametrize(("share_wide", "moves"), [(0.05, False), (0.2, True)])
def test_ridge_moves_follow_the_upper_tail_of_the_skewness_s_sd(share_wide, moves):
    described = model("y ~ t + (1 | id)", ragged(), "aldrm", scale="~ 1", skewness="~ (1 | id)")
    (factor,) = position_for(described, narrow_priors(described, "own"), 0).factors
    thetas = np.tile(factor.at.theta.values, (100, 1))
    # The skewness's effect comes first.
    sds = np.where(np.arange(100) < 100 * share_wide, 1.0, 0.1)
    thetas[:, factor.coordinates.layout.covariance.start] = sds
    choose_ridge_moves(factor, thetas)
    assert factor.tuning.ridge_moves.values.any() == moves


@pytest.mark.parametrize(
    ("family", "sd", "expected"), [("t", 0.4, True), ("t", 0.1, False), ("al", 0.4, False)]
)
def test_a_t_s_uncertain_skewness_counts_as_long_tailed(family, sd, expected):
    each = "~ (1 | id)"
    described = model("y ~ t + (1 | id)", ragged(), "drm", family=family, scale=each, skewness=each)
    (factor,) = position_for(described, narrow_priors(described, "own"), 0).factors
    # The other parameters are always uncertain, and must not count.
    thetas = np.random.default_rng(1).normal(size=(1000, factor.coordinates.layout.size))
    thetas[:, factor.coordinates.layout.absorbed["skewness"]] *= sd
    assert has_long_tails(factor, thetas) == expected


@pytest.mark.parametrize("name", ["lqmm correlated", "lsmm crossed", "joint parts"])
def test_a_new_row_of_the_table_is_sampled_under_its_prior_in_every_factor_s_turn(name):
    """No likelihood takes this parameter, so its posterior is its prior."""
    row = Parameter("extra", "extra", "positive", gamma_prior=(5, 2))
    described = built(name)
    described = replace(described, parameters=(*described.parameters, row))
    position = position_for(described, narrow_priors(described, "own"), 400)
    draws = position.sample(600, 10)["extra"][:, 0]
    assert stats.kstest(draws, stats.gamma(5, scale=1 / 2).cdf).pvalue > 0.001
    for factor in position.factors:
        position.evaluate(factor, factor.at.theta.values[None])
        place = factor.coordinates.layout.places("extra").item()
        assert np.exp(factor.at.theta.values[place]) == pytest.approx(draws[-1])
