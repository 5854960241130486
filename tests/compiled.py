"""A chain of the compiled engine on one of the small models, for tests that look inside it."""

import numpy as np
from helpers import model, quietly
from small_models import EVERY, MARGINAL, ragged

import pybequt as bq
from pybequt.engines.numba.engine import NumbaEngine
from pybequt.priors import Gamma, InverseWishart, Normal
from pybequt.priors.describe import prior_name
from pybequt.priors.resolve import resolve_priors
from pybequt.sampling.sampler import prepare


def built(name):
    kind, formula, arguments = (EVERY | MARGINAL)[name]
    return model(formula, ragged(), kind, **arguments)


def position_for(described, priors, warmup):
    engine = quietly(prepare, NumbaEngine, described, priors, "collapsed", checks_priors=False)
    chain = engine.start(0, engine.starts(1, 1)[0], np.random.SeedSequence(1), warmup)
    chain.warm_up(warmup)
    return chain.position


def narrow_priors(described, kind):
    """Priors under which one tuning serves every simulated data set, so that the chain moves."""
    stated = {}
    for parameter in described.population:
        if parameter.kind == "coefficients":
            stated[parameter.name] = Normal(-0.7 if parameter.name == "gamma" else 0.3, 0.3)
        elif parameter.kind == "positive" and not parameter.gamma_prior:
            stated[parameter.name] = Gamma(8, 8)
    if kind == "own":
        blocks = described.normal_blocks
        stated["covariances"] = {prior_name(block): InverseWishart(1.5, 7) for block in blocks}
    preset = {"preset": "bequt", "precision": 2} if kind == "bequt" else {}
    # Stored runs' priors have lighter tails than today's, with and without polar coordinates.
    few_levels = {"shrinkage": 0, "half-t": np.inf}.get(kind)
    return resolve_priors(bq.Priors(**stated, **preset), described, few_levels)
