import json
import os
import signal
import threading
import time
from dataclasses import replace

import numpy as np
import pandas as pd
import psutil
import pytest
from helpers import DATA, scipy_al
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import stats

import pybequt as bq
from pybequt.cli import main
from pybequt.simulation import presets
from pybequt.studies.folder import claim
from pybequt.studies.results import StudyResults
from pybequt.studies.scenario import Plan, run_replicate
from pybequt.support.files import make_folder

SMALL = bq.Scenario(n=10, m=12, chains=1, iterations=60, thin=1, target_rhat=9, max_iterations=60)
QUIET = {"progress": False}


def test_the_paper_s_preset_has_its_design_and_true_values():
    data = bq.simulate(n=4000, m=5, seed=1, truth={"xi": [-30, 0, 0]})
    assert_allclose(data["time"][:5], [0, 2.5, 5, 7.5, 10])
    x = np.column_stack(
        [np.ones(len(data)), data["time"], data["time"] ** 2, data["x1"], data["x2"]]
    )
    residuals = (data["y"] - x @ presets.PAPER_TRUTH["beta"]).to_numpy().reshape(-1, 5)
    effects = np.linalg.lstsq(x[:5, :3], residuals.T)[0]
    white = np.linalg.solve(np.linalg.cholesky(presets.PAPER_TRUTH["Sigma_b"]), effects)
    assert_allclose(white @ white.T / 4000, np.eye(3), atol=0.07)
    paper = pd.read_csv(DATA.parents[1] / "pybequt/studies/paper_tables.csv").query(
        "n == 200 and m == 50"
    )
    for name, true in zip(paper["parameter"], paper["true"], strict=True):
        variable, position = name[:-1].split("[")
        assert np.array(presets.PAPER_TRUTH[variable])[tuple(map(int, position.split(",")))] == true


def test_the_stand_in_has_the_application_s_sizes_and_says_it_is_simulated():
    data = bq.simulate("application", seed=1)
    sizes = data.groupby("id").size()
    assert (len(sizes), sizes.sum(), sizes.min(), sizes.median(), sizes.max()) == (
        201,
        42_450,
        10,
        224,
        322,
    )
    assert "simulated_sbp" in data
    assert data.attrs["simulated"]


def test_a_model_of_one_s_own_follows_scipy_s_distribution():
    rows = pd.DataFrame({"x": np.linspace(-1, 1, 5000)})
    truth = {"beta": [1, 2], "xi": [0, 1], "alpha": [0.5, -1]}
    data = bq.simulate("aldrm", "y ~ x", rows, truth, scale="~ x", skewness="~ x", seed=1)
    x = rows["x"]
    uniform = scipy_al(1 + 2 * x, np.exp(x), 1 / (1 + np.exp(x - 0.5))).cdf(data["y"])
    assert stats.kstest(uniform, "uniform").pvalue > 0.001
    with pytest.raises(bq.PyBeQutError, match="exactly 'beta', 'sigma'"):
        bq.simulate("lqm", "y ~ x", rows, truth)
    with pytest.raises(bq.PyBeQutError, match="Sigma_u must be symmetric and positive definite"):
        bq.simulate(truth={"Sigma_u": [[1, 2], [2, 1]]})


def outcome(replicate, model, status="converged", mean=0.0, criterion=1.0):
    estimates = {"alpha[0]": [mean, 0.05, mean - 0.1, mean + 0.1]}
    about = {"replicate": replicate, "model": model, "status": status}
    return about | {"estimates": estimates, "criteria": {"MMAE deciles": criterion}}


def test_the_tables_of_a_study_worked_out_on_paper():
    outcomes = [outcome(1, "aldrm", mean=0.1), outcome(2, "aldrm", mean=0.3)]
    outcomes += [outcome(3, "aldrm", "unconverged", mean=0.8), outcome(4, "aldrm", "failed")]
    outcomes += [outcome(k, "lslqmm", criterion=k) for k in (1, 2)]
    outcomes += [outcome(k, "lsmm", criterion=3) for k in (1, 2)]
    results = StudyResults(bq.Scenario(), outcomes)
    row = results.estimates().loc["alpha[0]"]
    assert_allclose(
        row[["bias", "bias_mcse", "sd", "coverage", "coverage_mcse"]],
        [0.07, 0.1, 0.05, 0.5, 0.125**0.5],
    )
    assert row["paper_coverage"] == 0.968
    assert results.estimates(unconverged=True).loc["alpha[0]", "mean"] == pytest.approx(0.4)
    assert results.wins().loc["MMAE deciles"].tolist() == [0.75, 0.25, 0, 2]
    assert results.counts().loc["aldrm"].tolist() == [2, 1, 1]
    assert "Left out" in repr(results)
    assert (
        "paper_mean" not in StudyResults(bq.Scenario(truth={"alpha": [0, 0]}), outcomes).estimates()
    )


@pytest.fixture(scope="module")
def local(tmp_path_factory):
    return bq.study(tmp_path_factory.mktemp("study"), SMALL, replicates=3, selection=1, **QUIET)


def assert_same_results(one, other):
    assert_frame_equal(one.estimates(), other.estimates())
    assert_frame_equal(one.criteria(), other.criteria())


@pytest.mark.slow
def test_a_study_resumes_grows_and_keeps_to_its_scenario(tmp_path, local, capsys):
    first = bq.study(tmp_path, SMALL, replicates=1, cores=1, **QUIET).fits()
    with (tmp_path / "replicates.jsonl").open("a") as file:
        file.write('{"replicate":2,"mod')
    assert (
        main(
            [
                "study",
                str(tmp_path),
                "--replicates",
                "3",
                "--selection",
                "1",
                "--out",
                str(tmp_path),
            ]
        )
        == 0
    )
    assert "coverage" in capsys.readouterr().out
    assert (tmp_path / "criteria.png").exists()
    assert len((tmp_path / "replicates.jsonl").read_text().splitlines()) == 5
    assert_same_results(bq.study(tmp_path), local)
    assert_frame_equal(bq.study(tmp_path).fits()[:1], first)
    assert (local.estimates()["bias_mcse"] > 0).all()
    with pytest.raises(bq.PyBeQutError, match="differs in m"):
        bq.study(tmp_path, replace(SMALL, m=9), replicates=3)


def test_a_replicate_runs_on_until_it_has_the_effective_draws():
    short = replace(SMALL, n=30, engine="numba", iterations=200, max_iterations=20_000)
    first, longer = (
        run_replicate(Plan(replace(short, target_ess=own)), 1, "lslqmm") for own in (None, 150)
    )
    assert first["ess"] < 150 <= longer["ess"]
    assert first["iterations"] == 200 < longer["iterations"]
    with pytest.raises(bq.PyBeQutError, match="target_ess must be a number above 0"):
        replace(short, target_ess=-1)


def in_background_kill(find_victim):
    """Kill one of our own descendants as soon as it is running a chain."""
    killed = []

    def watch():
        for _ in range(6000):
            if (victim := find_victim()) is not None:
                os.kill(victim, signal.SIGKILL)
                return killed.append(victim)
            time.sleep(0.02)

    thread = threading.Thread(target=watch)
    thread.start()
    return thread, killed


def busy_among(pids):
    return next(
        (pid for pid in pids if psutil.pid_exists(pid) and psutil.Process(pid).children()), None
    )


@pytest.mark.slow
def test_a_killed_process_costs_no_replicate(tmp_path, local):
    before = {child.pid for child in psutil.Process().children()}
    thread, killed = in_background_kill(
        lambda: busy_among({c.pid for c in psutil.Process().children()} - before)
    )
    results = bq.study(tmp_path, SMALL, replicates=3, selection=1, **QUIET)
    thread.join()
    assert killed
    assert_same_results(results, local)


@pytest.mark.slow
def test_dask_gives_the_same_results_though_a_worker_is_killed(tmp_path, local):
    from distributed import Client, LocalCluster

    options = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": None}
    with LocalCluster(host="127.0.0.1", **options) as cluster, Client(cluster) as client:
        workers = list(client.run(os.getpid).values())
        thread, killed = in_background_kill(lambda: busy_among(workers))
        bq.study(tmp_path, SMALL, replicates=3, cluster=cluster.scheduler_address, **QUIET)
        thread.join()
        results = bq.study(tmp_path, selection=1, cluster=client, **QUIET)
    assert killed
    assert_same_results(results, local)


@pytest.mark.parametrize(
    "folder",
    [*sorted(DATA.glob("format_*/study")), *sorted((DATA.parents[1] / "replication").glob("*/n*"))],
    ids=lambda p: f"{p.parent.name}/{p.name}",
)
def test_the_stored_replicates_open(folder):
    lines = [json.loads(line) for line in (folder / "replicates.jsonl").read_text().splitlines()]
    results = bq.study(folder)
    assert results.counts().to_numpy().sum() == len(lines)
    assert len(results.estimates()) == 22


@pytest.mark.parametrize(
    ("number", "name", "few_levels"), [(3, "auto", 0), (4, "auto", 15), (4, "shrinkage", 0)]
)
def test_an_earlier_study_keeps_its_prior(tmp_path, number, name, few_levels):
    stated = bq.Scenario(n=10, m=5, priors="auto")
    stored = {"format": number, "scenario": vars(stated) | {"priors": name}}
    (tmp_path / "scenario.json").write_text(json.dumps(stored))
    assert claim(tmp_path, stated) == Plan(stated, few_levels)
    assert claim(make_folder(tmp_path / "new"), stated) == Plan(stated, None)
