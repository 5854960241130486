"""The code that students read is a model that JAGS runs, to the same posterior."""

import re
import subprocess

import numpy as np
import pandas as pd
import pytest
from helpers import QUICK, assert_same_posterior, needs_jags, quietly
from small_models import MODELS, ragged

import pybequt as bq
from pybequt.posterior.diagnostics import diagnostics
from pybequt.posterior.summaries import entries


def run_in_jags(program, folder, iterations):
    """Chains × draws of each monitored node, from JAGS's own command line."""
    script = program.export(folder) / "run.jags"
    text = script.read_text().replace("update 10000", f"update {iterations}")
    script.write_text(re.sub(r"(adapt|update) 1000\n", rf"\1 {iterations // 10}\n", text))
    done = subprocess.run(["jags", "run.jags"], cwd=folder, capture_output=True, text=True)
    assert not re.search("(?i)error|fail", done.stdout + done.stderr), done.stdout + done.stderr
    names = [line.split()[0] for line in (folder / "CODAindex.txt").read_text().splitlines()]
    chains = [np.loadtxt(file)[:, 1].reshape(len(names), -1) for file in folder.glob("CODAchain*")]
    return dict(zip(names, np.stack(chains, axis=1), strict=True))


@needs_jags
@pytest.mark.parametrize("priors", ["auto", pytest.param("bequt", marks=pytest.mark.slow)])
@pytest.mark.parametrize("name", MODELS)
def test_every_shape_of_model_runs(name, priors, tmp_path):
    model, formula, arguments = MODELS[name]
    options = arguments | {"priors": priors, "chains": 1, "seed": 1}
    program = quietly(bq.bugs_program, model, formula, ragged(), plain=True, **options)
    draws = run_in_jags(program, tmp_path, 20)
    assert all(np.isfinite(own).all() and own.shape == (1, 20) for own in draws.values())
    assert ("Sigma_b" in "".join(draws)) == ("|" in formula)


def test_the_code_has_the_paper_s_symbols_and_the_user_s_own_columns(fit):
    program = fit.plain_program()
    for line in (
        "Sigma_b[1:2, 1:2] <- inverse(",
        "logit(tau[j]) <- inprod(X_alpha",
        "W[j] ~ dexp(",
    ):
        assert line in program.code
    np.testing.assert_array_equal(program.data["X_beta"][:, 1], fit.data["week10"])
    assert "cow" not in program.code


@needs_jags
@pytest.mark.parametrize(
    ("name", "priors"),
    [
        ("lqmm correlated", "auto"),
        ("lqmm blocks", "auto"),
        ("lsmm independent", "bequt"),
        ("aldrm intercepts", "auto"),
        pytest.param("qrjm shared", "bequt", marks=pytest.mark.exhaustive),
    ],
)
@pytest.mark.slow
def test_plain_jags_reaches_the_fit_s_posterior(name, priors, tmp_path):
    model, formula, arguments = MODELS[name]
    options = arguments | QUICK | {"iterations": 8000, "priors": priors}
    fit = quietly(getattr(bq, model), formula, ragged(), **options)
    iterations = {"lqmm": 20_000, "qrjm": 50_000}.get(model, 100_000)
    draws = run_in_jags(fit.plain_program(), tmp_path, iterations)
    rows = {}
    for entry in entries(fit._posterior):
        own = draws.get(entry.variable)
        if own is None:
            own = draws[f"{entry.variable}[{','.join(str(k + 1) for k in entry.position)}]"]
        rows[entry.name] = {"mean": own.mean(), "sd": own.std()} | diagnostics(own)
    assert_same_posterior(fit.summary(robust=False), pd.DataFrame(rows).T)
