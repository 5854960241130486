"""Files, figures, the report and the command line, for the models that BeQut lacks."""

import functools
import io
import pickle

import pandas as pd
import pytest
from helpers import QUICK, clustered, quietly
from pandas.testing import assert_frame_equal
from small_models import EXTENDED, JOINT_MODELS, ragged

import pybequt as bq
from pybequt.cli import main

EVERY = EXTENDED | JOINT_MODELS
SHORT = ["--iterations", "200", "--thin", "1", "--chains", "1", "--seed", "1", "--quiet"]


@functools.cache
def fitted(name):
    kind, formula, arguments = EVERY[name]
    return quietly(getattr(bq, kind), formula, ragged(), **arguments, **QUICK)


@pytest.mark.parametrize("name", ["aldrm everything", "joint slope", "joint spline"])
@pytest.mark.slow
def test_a_stored_fit_is_the_same_and_runs_on(name, tmp_path):
    fit, rows = fitted(name), ragged()[::9].assign(rater=77)
    for copy in (bq.load(fit.save(tmp_path / "fit.nc")), pickle.loads(pickle.dumps(fit))):
        assert (repr(copy), copy.info) == (repr(fit), fit.info)
        assert_frame_equal(copy.ranef(), fit.ranef())
        assert_frame_equal(copy.predict(rows), fit.predict(rows))
    assert quietly(copy.extend, 10, progress=False).info["iterations"] == 410


def test_the_names_of_the_results():
    fit = fitted("aldrm everything")
    posterior = fit.idata["posterior"]
    assert posterior["b_id:visit"].dims[2:] == ("id:visit_level", "b_id:visit_term")
    assert posterior["Sigma_bu_centre"].dims[2:] == ("b_centre_term", "u_centre_term")
    correlation = (
        posterior["Sigma_ua"].squeeze()
        / (posterior["Sigma_u"].squeeze() * posterior["Sigma_a"].squeeze()) ** 0.5
    )
    assert fit.varcorr().loc["cor_ua[Intercept, Intercept]", "mean"] == pytest.approx(
        correlation.mean()
    )
    effects = fit.ranef().xs("skewness (rater)")["mean"]
    assert effects.to_numpy() == pytest.approx(posterior["a_rater"].mean(["chain", "draw"])[:, 0])


def test_a_subject_made_of_two_columns_and_an_awkward_factor_survive_a_file(tmp_path):
    data = clustered(10).rename(columns={"centre": "site/ward é"})
    fit = quietly(bq.lqmm, "y ~ t + (1 | id:visit) + (1 | `site/ward é`)", data, **QUICK)
    loaded = bq.load(fit.save(tmp_path / "fit.nc"))
    assert_frame_equal(loaded.predict(data[3:9].astype({"id": float})), fit.predict()[3:9])


def test_censored_points_are_marked():
    fit = fitted("lsmm censored")
    rows = fit.data.query("id == 5")
    for figure in (
        fit.plot_trajectories("x", 5),
        fit.plot_maps("x", 5),
        fit.plot_measurements("x", 5),
    ):
        marks = {line.get_marker(): line.get_ydata().tolist() for line in figure.axes[0].lines}
        assert marks["v"] == rows.query("side < 0")["y"].tolist()
        assert marks["^"] == rows.query("side > 0")["y"].tolist()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "words"), [("aldrm everything", "Sigma_bu_centre"), ("joint parts", "Hazard ratios")]
)
def test_the_report(name, words, tmp_path):
    page = quietly(fitted(name).report, tmp_path / "fit.html", subjects=[5, 6]).read_text()
    assert words in page
    assert "dinterval" in page


@pytest.mark.slow
def test_groups_and_censoring_on_the_command_line(tmp_path, capsys):
    file, out = tmp_path / "rows.csv", tmp_path / "out"
    data = clustered(12).assign(centre=lambda d: d["centre"].map({0: "1.1", 1: "1.10", 2: "2"}))
    data.assign(side=(data["y"] < 0).map({True: "left", False: "none"})).to_csv(file, index=False)
    formula = "y | cens(side) ~ t + (1 |p| id) + (1 | centre)"
    command = ["fit", str(file), "--formula", formula, "--scale", "~ (1 |p| id)", "--out", str(out)]
    assert main([*command, *SHORT]) == 0
    assert "3 levels of centre" in capsys.readouterr().out
    assert "location (centre)" in set(pd.read_csv(out / "ranef.csv")["part"])
    assert main(["predict", str(out / "fit.nc"), str(file)]) == 0
    ours = pd.read_csv(io.StringIO(capsys.readouterr().out))["median"]
    assert ours.tolist() == pytest.approx(bq.load(out / "fit.nc").predict()["median"].tolist())


@pytest.mark.slow
def test_a_joint_model_on_the_command_line(tmp_path, capsys):
    file, one, out = tmp_path / "rows.csv", tmp_path / "one.csv", tmp_path / "out"
    ragged().to_csv(file, index=False)
    ragged().query("id == 5").to_csv(one, index=False)
    command = ["fit", str(file), "--formula", "y ~ t + (t | id)", "--time", "t", "--out", str(out)]
    command += ["--survival", "Surv(entry, end, cause) ~ 1", "--association", "value,slope"]
    assert main([*command, *SHORT]) == 0
    assert "association[2, slope]" in set(pd.read_csv(out / "hazard_ratios.csv")["parameter"])
    capsys.readouterr()
    fit, plot = str(out / "fit.nc"), tmp_path / "risk.png"
    assert (
        main(["predict-survival", fit, "--history", str(one), "--times", "4", "--plot", str(plot)])
        == 0
    )
    table = pd.read_csv(io.StringIO(capsys.readouterr().out))
    assert table.loc[0, ["survival", "incidence_1", "incidence_2"]].sum() == pytest.approx(1)
    assert plot.read_bytes().startswith(b"\x89PNG")
    assert main(["accuracy", fit, str(file), "--landmark", "2", "--horizon", "4.5"]) == 0
    assert "null_brier" in capsys.readouterr().out


@pytest.mark.parametrize("engine", ["numba", "jags"])
def test_factors_may_be_named_as_the_effects_are(engine):
    data = clustered(10).rename(columns={"id": "a", "centre": "b", "rater": "u"})
    options = QUICK | {"iterations": 20, "engine": engine}
    fit = quietly(bq.lsmm, "y ~ (1 |p| a) + (1 | b)", data, "~ (1 |p| a) + (1 | u)", **options)
    names = ("b", "u", "b_b", "u_u")
    assert len({fit.varcorr().loc[f"sd_{name}[Intercept]", "mean"] for name in names}) == 4
