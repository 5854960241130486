"""JAGS's two formulations: their coordinates, their samplers and their code."""

import functools
import re

import numpy as np
import pandas as pd
import pytest
from helpers import (
    JOINT,
    MILK,
    TINY,
    USUAL_ENGINE,
    design,
    few_cows,
    few_patients,
    needs_pyjags,
    priors_named,
    quietly,
)
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from small_models import MODELS, ragged

import pybequt as bq
from pybequt.engines.jags.collapsed import builder, coordinates, covariance, refinement
from pybequt.engines.jags.engine import JagsEngine
from pybequt.engines.jags.process import ChainProcess
from pybequt.model.model import build_model
from pybequt.preliminary import approximate

pytestmark = needs_pyjags


@functools.cache
def prepared(name, priors):
    model, formula, arguments = MODELS[name]
    built = build_model(design(formula, ragged(), model, **arguments))
    resolved = priors_named(priors, built)
    # The coordinates are exact for any approximation, so a rough one will do.
    return built, resolved, approximate(built, resolved, steps=4)


def plan_for(name, formulation, priors="auto"):
    return JagsEngine(*prepared(name, priors), formulation)


def start(process, program, data, inits):
    arguments = {"code": program.code, "data": data, "inits": inits}
    process.send("start", **arguments, self_tuning=program.self_tuning)
    return process.receive()


@pytest.fixture(scope="module")
def process():
    chain = ChainProcess(0)
    yield chain
    chain.stop()


def assert_round_trip(process, plan, seed):
    """Fix JAGS's coordinates at those of a point, and read the point back from its nodes."""
    program, point = plan.program, plan.starts(1, seed)[0]
    # A start has the approximation's own correlations, at which the rotation does nothing.
    for name in [name for name in point if name.startswith("Sigma")]:
        point[name] = point[name] + np.diag(np.diag(point[name]))
    start(process, program, program.data | program.inits(point), {".RNG.seed": 1})
    nodes = [readout.node for readout in program.readouts.values()]
    process.send("advance", iterations=1, nodes=nodes, thin=1, adapt=False)
    back = program.read(process.receive()["monitors"])
    assert set(back) == set(point)
    for name, value in point.items():
        assert_allclose(back[name][0], value, atol=1e-8, err_msg=name)


@pytest.mark.parametrize("noncentred", [False, True])
@pytest.mark.parametrize("name", MODELS)
def test_the_reparameterisation_round_trips(process, monkeypatch, name, noncentred):
    monkeypatch.setattr(covariance, "should_noncentre", lambda *_: noncentred)
    monkeypatch.setattr(refinement, "_CURVED_ABOVE", 1e-9)
    assert_round_trip(process, plan_for(name, "collapsed"), seed=1)


@pytest.mark.parametrize("priors", ["auto", pytest.param("bequt", marks=pytest.mark.slow)])
@pytest.mark.parametrize("name", MODELS)
def test_proposals_far_in_the_tails_are_rejected_without_an_error(
    process, monkeypatch, name, priors
):
    """The angles' heavy tails propose such points about once in a long run."""
    monkeypatch.setattr(covariance, "should_noncentre", lambda *_: True)
    monkeypatch.setattr(refinement, "_CURVED_ABOVE", 1e-9)
    for module in (builder, coordinates, covariance):
        monkeypatch.setattr(module, "UNIT", 1e5)
    plan = plan_for(name, "collapsed", priors)
    program = plan.program
    start(process, program, program.data, program.inits(plan.starts(1, 1)[0]) | {".RNG.seed": 1})
    nodes = [readout.node for readout in program.readouts.values()]
    process.send("advance", iterations=40, nodes=nodes, thin=1, adapt=False)
    for parameter, draws in program.read(process.receive()["monitors"]).items():
        # A dispersed start is so improbable that the first slices rightly reach far out.
        assert np.abs(draws[10:]).max() < 1e3, parameter


@settings(max_examples=12)
@given(
    st.sampled_from(list(MODELS)),
    st.sampled_from(["collapsed", "mixture"]),
    st.sampled_from(["auto", "bequt", "shrinkage"]),
    st.integers(0, 99),
)
def test_any_point_round_trips(process, name, formulation, priors, seed):
    assert_round_trip(process, plan_for(name, formulation, priors), seed)


@pytest.mark.parametrize(
    ("formulation", "expected"),
    [
        (
            "collapsed",
            {
                "angle_w": "base::MSlicer",
                "theta_b": "bugs::ConjugateMNormal",
                "d_b": "bugs::ConjugateGamma",
                "phi_b": "bugs::ConjugateNormal",
            },
        ),
        (
            "mixture",
            {"beta": "glm::Generic", "b": "glm::Generic", "Omega_b": "bugs::ConjugateWishart"},
        ),
    ],
)
def test_jags_picks_the_intended_samplers(formulation, expected):
    plan, chain = plan_for("lqmm correlated", formulation, "bequt"), ChainProcess(0)
    try:
        samplers = start(
            chain, plan.program, plan.program.data, plan.program.inits(plan.starts(1, 1)[0])
        )
    finally:
        chain.stop()
    chosen = {node.split("[")[0]: sampler for sampler, *nodes in samplers for node in nodes}
    assert {node: chosen[node] for node in expected} == expected


@pytest.mark.parametrize("formulation", ["collapsed", "mixture"])
def test_user_text_never_reaches_the_code(formulation):
    name = "} zebra <- 1 {{ 7*7 }}"
    data = few_cows(10).rename(columns={"week10": name}).assign(diet=lambda d: d["diet"] + name)
    formula = f"protein ~ `{name}` + diet + (`{name}` | cow)"
    fit = bq.lqmm(formula, data, formulation=formulation, **TINY | USUAL_ENGINE)
    assert not re.search("zebra|protein|barley|cow", fit.code)
    assert f"beta[{name}]" in fit.summary().index
    assert bq.bugs_program("lqmm", formula, data, formulation=formulation).code == fit.code


def test_auto_takes_the_mixture_for_many_columns_that_cannot_be_centred():
    data = pd.DataFrame(np.random.default_rng(1).normal(size=(200, 26))).add_prefix("x")
    data["id"] = data.index // 4
    formula = "x0 ~ " + " + ".join(data.columns[1:-1]) + " + (1 | id)"
    assert "W[j]" in bq.bugs_program("lqmm", formula, data).code
    assert "W[j]" not in bq.bugs_program("lqm", formula.removesuffix(" + (1 | id)"), data).code
    by_subject = data.groupby("id").transform("first").assign(x0=data["x0"], id=data["id"])
    assert "W[j]" not in bq.bugs_program("lqmm", formula, by_subject).code
    assert "W[j]" not in bq.bugs_program("lqmm", MILK, few_cows()).code
    assert (
        "W[j]" not in bq.bugs_program("qrjm", "log_bili ~ (1 | id)", few_patients(), **JOINT).code
    )


@pytest.mark.slow
def test_a_variance_that_may_be_zero_mixes():
    """The cows hardly differ in skewness. Conjugate draws of its variance reach an ESS near 15."""
    parts = dict.fromkeys(("scale", "skewness"), "~ week10 + (1 | cow)")
    options = {"chains": 2, "iterations": 1200, "burnin": 200, "thin": 1, "seed": 1}
    fit = quietly(bq.aldrm, MILK, bq.datasets.milk(), **parts, **options, progress=False)
    assert fit.summary().loc["Sigma_a[Intercept, Intercept]", "ess_bulk"] > 100
