"""What several test modules share."""

import json
import os
import shutil
import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import pybequt as bq
from pybequt.api import specify
from pybequt.engines.choice import has_jags
from pybequt.fitting import design_for
from pybequt.model.model import build_model
from pybequt.posterior import summaries
from pybequt.priors.resolve import resolve_priors

DATA = Path(__file__).parent / "data"
REFERENCE = json.loads((DATA / "posteriors.json").read_text())
ESTIMATES = json.loads((DATA / "estimates.json").read_text())
FROM_R = json.loads((DATA / "from_r.json").read_text())
# A fit on JAGS takes five times as long, so tests ask for it only where JAGS is their subject.
QUICK = {"engine": "numba", "chains": 2, "iterations": 400, "thin": 1, "seed": 1, "progress": False}
TINY = QUICK | {"chains": 1, "iterations": 40}

# JAGS for BeQut's models, wherever it is installed.
USUAL_ENGINE = {"engine": "auto"}
BRISK = {"engine": "numba", "iterations": 2000, "thin": 2, "seed": 1, "progress": False}
MILK = "protein ~ week10 + diet + (week10 | cow)"
JOINT = {"survival": "Surv(years, death) ~ drug + age10", "time": "year"}
needs_pyjags = pytest.mark.skipif(not has_jags(), reason="PyJAGS is not installed")
needs_jags = pytest.mark.skipif(not shutil.which("jags"), reason="JAGS's own program is absent")


def cohort(name):
    """A real cohort that may not be shipped with the project."""
    if "PYBEQUT_COHORTS" not in os.environ:
        pytest.skip("PYBEQUT_COHORTS names no folder")
    return pd.read_csv(Path(os.environ["PYBEQUT_COHORTS"], f"{name}.csv"))


def stored_table(name):
    """A stored run needs its data to the last bit, in which processors' exp differs."""
    return pd.read_csv(DATA / name, engine="pyarrow")


def few_cows(every=4):
    milk = bq.datasets.milk()
    return milk[milk["cow"] % every == 0]


def few_patients():
    return bq.datasets.pbc().query("id <= 60")


def design(formula, data, model="lqmm", **arguments):
    return design_for(specify(model, formula, arguments), data)


def model(*arguments, **keywords):
    return build_model(design(*arguments, **keywords))


def priors_named(name, described):
    """A preset, or the "shrinkage" priors that only stored runs still have."""
    if name == "shrinkage":
        return resolve_priors("auto", described, few_levels=0)
    return resolve_priors(name, described)


def quietly(function, *arguments, **keywords):
    with warnings.catch_warnings(action="ignore", category=bq.PyBeQutWarning):
        return function(*arguments, **keywords)


def on_a_full_disk(script, most_bytes=40_000, **options):
    """Run a script in a process that cannot write a file past `most_bytes`."""
    limit = f"import resource; resource.setrlimit(resource.RLIMIT_FSIZE, ({most_bytes},) * 2)"
    command = [sys.executable, "-B", "-c", f"{limit}\nimport pybequt as bq\n{script}"]
    streams = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE} | options
    return subprocess.run(command, text=True, check=False, **streams)


def scipy_al(mu, sigma, tau):
    mu, sigma, tau = (np.asarray(value) for value in (mu, sigma, tau))
    return stats.laplace_asymmetric(np.sqrt(tau / (1 - tau)), mu, sigma / np.sqrt(tau * (1 - tau)))


def scipy_family(table):
    if "tau" in table:
        return scipy_al(table["mu"], table["sigma"], table["tau"])
    return stats.norm(np.asarray(table["mu"]), np.asarray(table["sigma"]))


def series(subjects=30, rows=40, family="t", seed=1, **truth):
    """At irregular hours. Each part has a random intercept, and the rows are shuffled."""
    rng = np.random.default_rng(seed)
    hours = np.cumsum(rng.exponential(size=(subjects, rows)), axis=1)
    planned = pd.DataFrame({"id": np.repeat(np.arange(subjects), rows), "hour": hours.ravel()})
    true = {"beta": [5, 0.02], "Sigma_b": [1], "xi": [0], "Sigma_u": [0.05]}
    true |= {"ar_range": 4, "ar_nugget": 0.25} | ({"nu": 5} if family == "t" else {})
    arguments = {"scale": "~ (1 | id)", "family": family, "autocorrelation": "hour"}
    if family != "normal":
        arguments["skewness"] = "~ (1 | id)"
        true |= {"alpha": [-0.6], "Sigma_a": [0.05]}
    data = bq.simulate("drm", "y ~ hour + (1 | id)", planned, true | truth, seed=seed, **arguments)
    return data.sample(frac=1, random_state=seed)


def serial_correlation(time, ar_range, ar_nugget):
    """The matrix for one series. Tied rows too have the correlation 1 − nugget."""
    lags = np.abs(np.subtract.outer(np.asarray(time), np.asarray(time)))
    return (1 - ar_nugget) * np.exp(-lags / ar_range) + ar_nugget * np.eye(len(lags))


def reference_data(name):
    file = REFERENCE[name]["data"]
    if file.startswith("paper"):
        return pd.read_csv(DATA / file)
    return getattr(bq.datasets, file.removesuffix(".csv").removesuffix("100"))()


def assert_agrees_with_reference(fit, name):
    """Means within Monte Carlo error and sds within a third, wherever the reference converged."""
    table, ours = fit.summary(robust=False), {}
    for p in summaries.entries(fit._posterior):
        position = f"[{','.join(map(str, p.position))}]" * bool(p.position)
        ours[p.variable + position] = table.loc[p.name]
    assert set(ours) == set(REFERENCE[name]["parameters"])
    for key, theirs in REFERENCE[name]["parameters"].items():
        if theirs["rhat"] <= 1.1:
            mcse = min(ours[key]["mcse"], 0.15 * theirs["sd"])
            allowed = 4 * np.hypot(mcse, theirs["mcse"]) + 0.02 * theirs["sd"]
            assert abs(ours[key]["mean"] - theirs["mean"]) <= allowed, key
            assert 0.75 <= ours[key]["sd"] / theirs["sd"] <= 1.33, key


def assert_agrees_with_estimates(name):
    """Fit a case of `estimates.json`, whose figures are by maximum likelihood or REML."""
    case = ESTIMATES[name]
    file = case["data"].removesuffix(".csv")
    data = getattr(bq.datasets, file)() if hasattr(bq.datasets, file) else cohort(file)
    options = {"iterations": 4000, "thin": 2, "target_rhat": 1.01, "seed": 1, "progress": False}
    fit = getattr(bq, case["model"])(case["formula"], data, **case["arguments"], **options)
    assert fit.info["engine"] == "numba"
    assert_agrees_with_case(fit, case)


def assert_agrees_with_case(fit, case):
    table = fit.summary(robust=False)
    central = pd.concat([fit.summary(0.8, robust=False), fit.varcorr(0.8, robust=False)])
    assert table["r_hat"].max() <= 1.01
    for key, theirs in case["parameters"].items():
        ours, estimate = central.loc[key], theirs["estimate"]
        if "se" in theirs:
            allowed = case.get("errors_allowed", 0.5) * theirs["se"]
            assert abs(ours["mean"] - estimate) <= allowed + ours["mcse"], key
            assert ours["sd"] == pytest.approx(theirs["se"], rel=0.25), key
        else:
            assert central.loc[key, "10%"] < estimate < central.loc[key, "90%"], key


def draws_of(fit):
    """By variable, with the chains one after another."""
    posterior = fit.idata["posterior"]
    return {k: v.to_numpy().reshape(-1, *v.shape[2:]) for k, v in posterior.items()}


def clustered(subjects=60, visits=4, seed=1):
    """Two normal rows a visit, visits in subjects, subjects in centres, and raters across them."""
    rng, row = np.random.default_rng(seed), np.arange(2 * visits * subjects)
    visit, subject = row // 2, row // (2 * visits)
    data = pd.DataFrame({"id": subject, "visit": visit % visits, "centre": subject // 5})
    data = data.assign(rater=rng.integers(12, size=len(row)), t=rng.normal(size=len(row)))
    effects = rng.normal(size=(4, len(row)))
    of_raters = rng.normal(size=12)
    y = 1 + data["t"] + effects[0, subject] + 0.7 * effects[1, visit] + 0.5 * effects[2]
    return data.assign(y=y + 0.8 * effects[3, data["centre"]], rated=y + of_raters[data["rater"]])


def assert_same_posterior(one, other):
    """The same rule for two summaries of our own."""
    sd = np.maximum(one["sd"].to_numpy(), other["sd"].to_numpy())
    errors = [np.minimum(table["mcse"].to_numpy(), 0.15 * sd) for table in (one, other)]
    gaps = np.abs(one["mean"].to_numpy() - other["mean"].to_numpy())
    assert list(one.index[gaps > 4 * np.hypot(*errors) + 0.02 * sd]) == []
    ratios = one["sd"].to_numpy() / other["sd"].to_numpy()
    assert list(one.index[(ratios < 0.75) | (ratios > 1.33)]) == []


def assert_same_draws(one, other):
    assert one.idata["posterior"].to_dataset().equals(other.idata["posterior"].to_dataset())


def wave(rows=200, cycles=4, subjects=20):
    """A sine of x with normal errors of sd 0.3, and a random intercept of sd 0.5."""
    rng = np.random.default_rng(1)
    data = pd.DataFrame({"id": np.arange(rows) % subjects, "x": rng.random(rows).round(4)})
    noise = 0.5 * rng.normal(size=subjects)[data["id"]] + 0.3 * rng.normal(size=rows)
    return data.assign(y=(np.sin(2 * np.pi * cycles * data["x"]) + noise).round(4))


def visits(seed, subjects=100, rows=5, slope_sd=0.0, fanning=0.0, correlation=0.0):
    """`mean` and `sd` are each row's, given its subject. Both slopes of the mean are 1."""
    rng = np.random.default_rng(seed)
    subject = np.repeat(np.arange(subjects), rows)
    t, g = np.tile(np.linspace(0, 1, rows), subjects), subject % 2
    effects = rng.normal(size=(2, subjects))[:, subject]
    lags = np.abs(np.subtract.outer(range(rows), range(rows)))
    errors = rng.multivariate_normal(np.zeros(rows), correlation**lags, subjects).ravel()
    mean, sd = t + g + effects[0] + slope_sd * effects[1] * (t - 0.5), 1 + fanning * (t + g)
    columns = {"id": subject, "t": t, "g": g, "mean": mean, "sd": sd}
    return pd.DataFrame(columns | {"y": mean + sd * errors})


def diary(subjects=60, rows=20, seed=1):
    """`latent` has a level and a spread for each subject, and `score` is it from 1 to 5."""
    rng = np.random.default_rng(seed)
    subject = np.repeat(np.arange(subjects), rows)
    b, u, age = rng.normal(size=(3, subjects))[:, subject]
    x, arm = rng.normal(size=len(subject)), subject % 2
    latent = 2 + 0.4 * x + 0.8 * arm + b + np.exp(0.3 * u) * rng.normal(size=len(x))
    risk = 1 / (1 + np.exp(-1.2 * u - 0.5 * age))
    columns = {"id": subject, "x": x, "arm": arm, "age": age, "latent": latent, "b": b, "u": u}
    columns["relapse"] = (rng.random(subjects)[subject] < risk).astype(int)
    columns["later"] = 10 + 2 * b + age + rng.normal(size=subjects)[subject]
    return pd.DataFrame(columns).assign(score=np.clip(latent.round(), 1, 5))
