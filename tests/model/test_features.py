"""An engine runs the features that it lists, and refuses any other by name."""

import pytest
from compiled import built
from helpers import TINY, USUAL_ENGINE, few_cows
from small_models import EVERY, MODELS

import pybequt as bq
from pybequt.engines.choice import usual_engine
from pybequt.engines.numba import engine as compiled_engine
from pybequt.model import features
from pybequt.model import model as models

CALL = ("protein ~ week10 + (1 | cow)", few_cows(10))
NEW = "a feature of tomorrow"


@pytest.fixture
def new_feature(monkeypatch):
    monkeypatch.setattr(models, "features_of", lambda design: features.features_of(design) | {NEW})


@pytest.mark.parametrize("engine", ["auto", "jags", "numba"])
def test_no_engine_runs_a_feature_that_it_does_not_list(new_feature, engine):
    with pytest.raises(bq.PyBeQutError, match=f"cannot run a model with {NEW}|needs PyJAGS"):
        bq.lqmm(*CALL, **TINY | {"engine": engine})


def test_a_compiled_fit_shows_no_bugs_code_of_another_model(new_feature, monkeypatch):
    monkeypatch.setattr(compiled_engine, "FEATURES", compiled_engine.FEATURES | {NEW})
    fit = bq.lqmm(*CALL, **TINY | USUAL_ENGINE)
    assert fit.code == f"# There is no BUGS code for a model with {NEW}.\n"
    for program in (fit.plain_program, lambda: bq.bugs_program("lqmm", *CALL, plain=True)):
        with pytest.raises(bq.PyBeQutError, match=NEW):
            program()


@pytest.mark.parametrize("name", EVERY)
def test_jags_is_the_usual_engine_of_bequt_s_models_alone(name):
    assert usual_engine(built(name)) == ("jags" if name in MODELS else "numba")
