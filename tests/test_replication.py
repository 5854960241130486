"""The stored replication says what its page says, and the two engines agree in it."""

import numpy as np
import pytest
from scipy import stats

import pybequt as bq
from pybequt.studies.results import StudyResults
from replication import rebuild
from replication.comparisons import engine_gaps, results, with_gaps
from replication.figures import FIGURES
from replication.plan import HERE, ON_JAGS, STUDIES


@pytest.mark.parametrize("name", STUDIES)
def test_each_folder_holds_its_planned_scenario_with_enough_effective_draws(name):
    aldrm = bq.study(HERE / name, STUDIES[name].scenario).fits().query("model == 'aldrm'")
    assert aldrm["ess"].median() >= 200
    assert set(aldrm["engine"]) == {"numba"}


@pytest.mark.parametrize("name", STUDIES)
def test_every_planned_fit_is_stored_once(name):
    _, replicates, selection = STUDIES[name]
    fits = results(name).fits()
    for model, count in {"aldrm": replicates, "lslqmm": selection, "lsmm": selection}.items():
        stored = fits.loc[fits["model"] == model, "replicate"]
        assert sorted(stored) == list(range(1, count + 1))


@pytest.mark.slow
def test_the_page_has_the_tables_of_the_stored_results():
    page = rebuild.PAGE.read_text("utf-8")
    without_tables = "".join(line for line in page.splitlines(True) if not line.startswith("|"))
    assert rebuild.with_fresh_tables(without_tables) == page, "Run python -m replication.rebuild."


@pytest.mark.slow
@pytest.mark.parametrize("name", FIGURES)
def test_the_page_s_figures_can_be_drawn(name):
    assert all(ax.has_data() for ax in FIGURES[name]().axes)
    pages = (rebuild.PAGE, HERE.parent / "docs" / "replication.md")
    assert any(f"figures/{name}.png" in page.read_text("utf-8") for page in pages)


def test_gaps_from_the_paper_worked_out_on_paper():
    """The paper has 0.132, 0.052 and 0.968 for this parameter, from 500 replicates."""
    outcomes = [
        {"replicate": k, "model": "aldrm", "status": "converged", "estimates": {"alpha[0]": own}}
        for k, own in enumerate([[0.1, 0.0521, 0, 0.2], [0.3, 0.0525, 0.2, 0.4]])
    ]
    row = with_gaps(StudyResults(bq.Scenario(), outcomes)).loc["alpha[0]"]
    assert row["mean_gap"] == pytest.approx((0.2 - 0.1325) / np.sqrt(0.02 / 2 + 0.02 / 500))
    assert row["sd_gap"] == 0  # 0.0523 rounds to the paper's figure.
    chi_square = stats.chi2_contingency([[1, 1], [484, 16]], correction=False).statistic
    assert row["coverage_gap"] == pytest.approx(-np.sqrt(chi_square))


@pytest.mark.parametrize(("on_jags", "on_numba"), ON_JAGS.items())
def test_the_engines_agree_on_the_same_data_sets(on_jags, on_numba):
    gaps = engine_gaps(on_jags, on_numba)
    count = gaps.index.get_level_values("replicate").nunique()
    assert count == results(on_jags).counts().loc["aldrm"].sum()
    # Each limit would be passed by chance once in a hundred times, over all of its comparisons.
    assert gaps["errors"].abs().max() < stats.norm.isf(0.005 / len(gaps))
    on_average = gaps["errors"].groupby("parameter").mean() * np.sqrt(count)
    assert on_average.abs().max() < stats.norm.isf(0.005 / len(on_average))
    assert gaps["sd_ratio"].groupby("parameter").mean().between(0.9, 1.1).all()
