import pickle

import numpy as np
import pandas as pd
import pytest
from helpers import QUICK, quietly
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import pybequt as bq


@pytest.fixture(scope="module")
def by_order():
    return quietly(bq.lqm, "foodexp ~ income", bq.datasets.engel(), [0.9, 0.1, 0.5], **QUICK)


def test_several_orders_are_a_dict_with_one_table(by_order):
    assert isinstance(by_order, dict)
    assert list(by_order) == list(pickle.loads(pickle.dumps(by_order))) == [0.9, 0.1, 0.5]
    assert_frame_equal(by_order.summary(robust=True).loc[0.1], by_order[0.1].summary(robust=True))
    with pytest.raises(KeyError):
        by_order[0.2]


def test_crossing_quantiles_are_counted_and_sorted(by_order):
    """The three lines fan out from an income near 100, and so are reversed far below it."""
    rows = pd.DataFrame({"income": [-2000, -1000, 1000, 2000]})
    table = by_order.predict(rows)
    assert (list(table), table.attrs["crossings"]) == (["q0.1", "q0.5", "q0.9"], 2)
    apart = np.column_stack([fit.predict(rows)["mu"] for fit in by_order.values()])
    assert_allclose(table, np.sort(apart, axis=1))
    banded = by_order.predict(rows, interval=0.95)
    assert banded["q0.9"].between(banded["q0.9_lower"], banded["q0.9_upper"]).all()
    assert by_order.predict(rows[2:]).attrs["crossings"] == 0


def test_the_plot_of_coefficients_has_the_robust_band(by_order):
    ax = by_order.plot_coefficients().axes[1]
    table = by_order.summary(robust=True).xs("beta[income]", level=1).sort_index()
    assert_allclose(ax.lines[0].get_data(), [table.index, table["mean"]])
    band = ax.collections[0].get_paths()[0].vertices[:, 1]
    assert_allclose(np.unique(band), np.unique(table[["robust_2.5%", "robust_97.5%"]]))
    with pytest.raises(bq.PyBeQutError, match=r"Did you mean 'beta\[income\]'"):
        by_order.plot_coefficients("beta[incom]")


def test_varcorr_is_taken_draw_by_draw(fit, fits):
    draws = fit.idata["posterior"]["Sigma_b"].to_numpy().reshape(-1, 2, 2)
    correlation = draws[:, 1, 0] / np.sqrt(draws[:, 0, 0] * draws[:, 1, 1])
    table = fit.varcorr(0.9)
    assert_allclose(
        table.loc["cor_b[week10, Intercept]", ["mean", "5%", "95%"]],
        [correlation.mean(), *np.quantile(correlation, [0.05, 0.95])],
    )
    assert_allclose(table.loc["sd_b[week10]", "mean"], np.sqrt(draws[:, 1, 1]).mean())
    assert all(name in repr(fit) and name in fit._repr_html_() for name in table.index)
    assert list(fits("lqmm").varcorr().index) == ["sd_b[Intercept]", "sd_b[week10]"]
    assert fits("lqm").varcorr().empty


@pytest.mark.slow
def test_a_fixed_order_is_drawn_alone_and_under_its_name(fits, tmp_path):
    fit = fits("lslqmm")
    labels = {line.get_label() for line in fit.plot_trajectories("week10", 8).axes[0].lines}
    assert labels == {"quantile 0.3", "observed"}
    assert len(fit.plot_trajectories("week10", 8, quantiles=[0.1, 0.9]).axes[0].lines) == 4
    page = quietly(fit.report, tmp_path / "fit.html").read_text()
    assert all(text in page for text in ("0.3-quantile", "intervals are robust", "tuning only"))
    assert "fitted density" not in page


def test_the_forest_plot_keeps_unlike_quantities_apart(fit):
    def groups(figure):
        return [[label.get_text() for label in ax.get_yticklabels()] for ax in figure.axes]

    sleep = bq.lqm("Reaction ~ Days", bq.datasets.sleepstudy(), **QUICK)
    assert groups(sleep.plot_forest()) == [["beta[Intercept]"], ["beta[Days]"], ["sigma"]]
    assert all(len({name.split("[")[0] for name in own}) == 1 for own in groups(fit.plot_forest()))
