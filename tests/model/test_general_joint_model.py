"""`joint_model`: its hazard, its predictions and their accuracy."""

import numpy as np
import pandas as pd
import pytest
from helpers import BRISK, JOINT, QUICK, design, draws_of, few_patients, quietly
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import integrate, stats
from statsmodels.duration.survfunc import CumIncidenceRight, SurvfuncRight

import pybequt as bq
from pybequt.assessment.accuracy import auc_and_brier, censoring_weights
from pybequt.support.kaplan_meier import kaplan_meier

MARKER = "y ~ t + I(t^2) + (t | id)"
ARGUMENTS = {"survival": "Surv(entry, exit, cause) ~ g", "time": "t", "scale": "~ t + (1 | id)"}
ARGUMENTS |= {"family": "normal", "association": ["value", "slope", "scale"]}
TRUTH = {"beta": [1, 0.3, -0.05], "Sigma_b": [1, 0.1], "xi": [-1, 0.05], "Sigma_u": 0.2}
TRUTH |= {"gamma": [[-2, 0.5], [-2.5, -0.5]], "association": [[0.4, 1, 0.8], [-0.3, 0, 0]]}
TRUTH |= {"shape": [1.3, 0.8]}


def simulated(subjects, seed=1):
    planned = pd.DataFrame({"id": np.arange(10 * subjects) // 10})
    planned = planned.assign(g=planned["id"] % 2, entry=planned["id"] % 3 / 2)
    planned = planned.assign(
        t=planned["entry"] + planned.index % 10 / 3, exit=3.5 + planned["id"] % 5
    )
    planned = planned[planned["t"] < planned["exit"]]
    return bq.simulate("joint_model", MARKER, planned, TRUTH, **ARGUMENTS, seed=seed)


@pytest.fixture(scope="module")
def fit():
    return bq.joint_model(MARKER, simulated(400), **ARGUMENTS, **BRISK | {"iterations": 1000})


def test_simulated_values_are_recovered(fit):
    table = fit.summary().filter(regex="^(gamma|association|shape)", axis=0)
    true = np.concatenate([np.ravel(TRUTH[name]) for name in ("gamma", "association", "shape")])
    assert stats.chi2(len(true)).sf((((table["mean"] - true) / table["sd"]) ** 2).sum()) > 0.01
    assert list(table.index[[1, 4, 10]]) == ["gamma[1, g]", "association[1, value]", "shape[1]"]
    ratios = fit.hazard_ratios()
    assert_allclose(ratios["97.5%"], np.exp(table.loc[ratios.index, "97.5%"]))
    assert len(ratios) == 8
    sds = ratios.loc[["gamma[2, g]", "association[1, slope]", "association[2, scale]"], "sd"]
    assert_allclose(sds, np.sqrt([0.25, 0.1, 0.2]), rtol=0.15)
    assert_allclose(ratios["per_sd"], ratios["hazard_ratio"] ** ratios["sd"])
    assert "Hazard ratios" in repr(fit)


def test_cumulative_incidence_solves_its_differential_equation(fit):
    """Subject 1 enters at 0.5. The hazard is written out here from the formulas."""

    def change(t, chances):
        value = beta[:, 0] + b[:, 0] + (beta[:, 1] + b[:, 1]) * t + beta[:, 2] * t**2
        slope = beta[:, 1] + b[:, 1] + 2 * beta[:, 2] * t
        scale = draws["xi"] @ [1, t] + draws["u"][:, 1, 0]
        risk = draws["gamma"].sum(axis=2) + np.einsum(
            "scf,fs->sc", draws["association"], [value, slope, scale]
        )
        flow = (
            chances.reshape(3, -1)[0]
            * (draws["shape"] * t ** (draws["shape"] - 1) * np.exp(risk)).T
        )
        return np.vstack([-flow.sum(axis=0), flow]).ravel()

    tree = fit.idata_with(draws=30)["posterior"]
    draws = {k: v.to_numpy().reshape(30, *v.shape[2:]) for k, v in tree.items()}
    beta, b = draws["beta"], draws["b"][:, 1]
    start = np.repeat([1.0, 0, 0], 30)
    exact = integrate.solve_ivp(change, (0.5, 6), start, t_eval=[2, 6], rtol=1e-8, atol=1e-10).y
    table = fit.predict_survival([6, 0.2, 2], draws=30, robust=False).loc[
        1, ["survival", "incidence_1", "incidence_2"]
    ]
    assert_allclose(table.loc[[2, 6]].T, exact.reshape(3, 30, 2).mean(axis=1), atol=5e-4)
    assert_allclose(table.loc[0.2], [1, 0, 0])
    assert_allclose(table.sum(axis=1), 1)


@pytest.mark.slow
def test_dynamic_risks_average_to_aalen_and_johansen_s(fit):
    new = fit.data.query("exit > 2")
    table = fit.predict_survival(4.4, new.query("t <= 2"), landmark=2, draws=200)
    one_each = new.groupby("id").first()
    theirs = CumIncidenceRight(one_each["exit"], one_each["cause"])
    expected = [own[theirs.times <= 4.4][-1] for own in theirs.cinc]
    assert_allclose(table[["incidence_1", "incidence_2"]].mean(), expected, atol=0.05)
    scores = fit.survival_accuracy(2, 4.4, new)
    assert scores.loc["1", "auc"] > 0.65
    assert scores.loc["1", "brier"] < scores.loc["1", "null_brier"]
    assert (scores["at_risk"] == len(one_each)).all()


@pytest.mark.parametrize(
    ("horizon", "expected"),
    [(4, (0.7962094756758221, 0.19967505331568589)), (8, (0.7679179291867839, 0.1959296180763946))],
)
def test_auc_and_brier_score_are_scikit_survival_s(horizon, expected):
    """From its `cumulative_dynamic_auc` and `brier_score`, version 0.28, on these numbers."""
    k = np.arange(200)
    end, event = 1 + (k * 37 % 101) / 10 + k / 1000, 1 * (k * 7 % 10 < 6)
    risk = np.round((1 - end / 12 + (k * 13 % 17) / 17) / 2, 1)
    weight = censoring_weights(end, event, horizon)
    assert_allclose(auc_and_brier(risk, (event == 1) & (end <= horizon), weight), expected)


@pytest.mark.slow
def test_accuracy_sees_neither_later_measurements_nor_later_entrants(fit):
    data = fit.data.query("id < 90")
    scores = fit.survival_accuracy(0.8, 4, data)
    spoilt = data.assign(y=data["y"].mask(data["t"] > 0.8, 30))
    assert_frame_equal(fit.survival_accuracy(0.8, 4, spoilt), scores)
    # Those who enter at 1 are not at risk at 0.8, even with a measurement from before.
    screened = pd.concat([data, data.query("t == entry").assign(t=0.0).query("entry == 1")])
    at_risk = data.query("entry <= 0.8 and exit > 0.8")["id"].nunique()
    assert (fit.survival_accuracy(0.8, 4, screened)["at_risk"] == at_risk).all()
    assert 0.5 < scores.loc["1", "auc"] < 0.9


def test_those_censored_at_the_horizon_are_controls(fit):
    data = fit.data.query("id < 40 and t <= 3")
    ended = data.assign(cause=data["cause"] * (data["exit"] <= 3), exit=data["exit"].clip(upper=3))
    assert_frame_equal(fit.survival_accuracy(1, 3, ended), fit.survival_accuracy(1, 3, data))


def test_a_survival_band_is_the_posterior_s(fits):
    """Of a fitted subject, by the trapezoid rule under each draw."""
    fit = fits("qrjm")
    draws, first = draws_of(fit), fit.data.iloc[0]
    t = np.linspace(0, 2**0.25, 2001)[1:] ** 4
    marker = (draws["beta"] + draws["b"][:, 0]) @ [np.ones(len(t)), t]
    risk = (draws["gamma"] @ [1, first["drug"], first["age10"]])[:, None]
    risk = np.exp(risk + draws["association"].reshape(-1, 1) * marker)
    survival = np.exp(-integrate.trapezoid(risk, t ** draws["shape"].reshape(-1, 1)))
    row = fit.predict_survival(2, robust=False).iloc[0]
    assert_allclose(row[["lower", "upper"]], np.quantile(survival, [0.025, 0.975]), atol=2e-3)


def test_an_incidence_does_not_depend_on_the_other_times(fit):
    history = fit.data.query("id == 3 and t <= 1")
    alone, among = (fit.predict_survival(t, history, draws=50) for t in ([3], [1.5, 3, 200]))
    assert_allclose(among.iloc[1], alone.iloc[0])


def test_times_are_numbers_on_the_scale_of_the_data(fit):
    history = fit.data.query("id == 3 and t <= 1")
    for times in (pd.to_timedelta([6], "D"), pd.Timestamp("2027"), [np.timedelta64(3, "D")]):
        with pytest.raises(bq.PyBeQutError, match="dates or durations"):
            fit.predict_survival(times, history)
    with pytest.raises(bq.PyBeQutError, match="landmark holds dates"):
        fit.predict_survival(6, history.assign(seen=pd.Timedelta(days=3)), landmark="seen")
    with pytest.warns(bq.PyBeQutWarning, match="before the landmark"):
        fit.predict_survival(0.5, history, draws=10)
    assert len(fit.predict_survival(2, history[:1].assign(t=3 * 0.1), landmark=0.3, draws=10)) == 1


@pytest.mark.parametrize(("unit", "origin"), [(365.25, 0), (1, 1930)])
@pytest.mark.slow
def test_age_in_days_or_the_calendar_may_be_the_time_scale(unit, origin):
    rng = np.random.default_rng(2)
    entry, b = rng.uniform(60, 80, 250), rng.normal(size=250)
    death = 85 * ((entry / 85) ** 9 + rng.exponential(size=250) / np.exp(0.5 * b)) ** (1 / 9)
    times = {"entry": entry, "t": entry, "exit": np.minimum(death, entry + 10)}
    data = pd.DataFrame(times) * unit + origin
    data = data.assign(id=range(250), dead=death < entry + 10).loc[np.repeat(range(250), 4)]
    data["y"] = b[data["id"]] + rng.normal(0, 0.5, len(data))
    arguments = ("y ~ (1 | id)", data, "Surv(entry, exit, dead) ~ 1", "t")
    table = quietly(bq.joint_model, *arguments, **BRISK | {"iterations": 600}).summary()
    assert table["r_hat"].max() < 1.1
    assert table.loc["association[value]", "mean"] == pytest.approx(0.5, abs=0.25)


@pytest.mark.slow
def test_joint_models_are_compared_on_the_marker_and_the_event(fits):
    fit, data = fits("qrjm"), few_patients()
    formula, brief = fit.info["formula"], QUICK | {"iterations": 200}
    without_age = bq.qrjm(formula, data, "Surv(years, death) ~ 1", "year", **brief)
    of_both = bq.compare({"one": fit, "other": without_age}, loo=False).loc["DIC", "value"]["one"]
    with pytest.warns(bq.PyBeQutWarning) as caught:
        marker = bq.compare({"one": fit, "lqmm": bq.lqmm(formula, data, 0.6, **brief)}, loo=False)
    messages = " ".join(str(warning.message) for warning in caught)
    assert "on the marker alone" in messages
    assert "different given tau" in messages
    of_events = of_both - marker.loc["DIC", "value"]["one"]
    assert of_events == pytest.approx(fit.survival_deviance(200), rel=0.1)
    shuffled = bq.qrjm(formula, data.assign(death=data["id"] % 2), **JOINT, **brief)
    with pytest.raises(bq.PyBeQutError, match="different event data"):
        bq.compare({"one": fit, "other": shuffled}, loo=False)


def test_the_weights_give_aalen_and_johansen_s_incidence_with_ties():
    rng = np.random.default_rng(1)
    end, event = rng.integers(1, 9, 300), rng.integers(3, size=300)
    weight, theirs = censoring_weights(end, event, 5), CumIncidenceRight(end, event)
    ours = [np.mean(weight * (event == cause) * (end <= 5)) for cause in (1, 2)]
    assert_allclose(ours, [own[theirs.times == 5][0] for own in theirs.cinc])
    assert weight.mean() == pytest.approx(1)


def test_the_fitted_curve_follows_kaplan_meier_with_delayed_entry(fit):
    one_each = fit.data.groupby("id").first()
    entry, end, event = one_each["entry"], one_each["exit"], one_each["cause"] > 0
    theirs = SurvfuncRight(end, event, entry=entry)
    assert_allclose(kaplan_meier(*map(np.asarray, (entry, end, event))), theirs.surv_prob)
    line = fit.plot_survival().axes[0].lines[1]
    assert_allclose(np.interp(theirs.surv_times, *line.get_data()), theirs.surv_prob, atol=0.05)


def test_the_figure_of_a_subject_s_risk_shows_the_prediction(fit):
    history = fit.data.query("id == 4 and t < 2")
    marker, risk = fit.plot_risk(history, 5).axes
    assert_allclose(marker.lines[1].get_ydata(), history["y"])
    expected = fit.predict_survival(5, history, draws=500)[["incidence_1", "incidence_2"]].iloc[0]
    assert_allclose([line.get_ydata()[-1] for line in risk.lines[:2]], expected, atol=1e-3)
    with pytest.raises(bq.PyBeQutError, match="of one subject"):
        fit.plot_risk(fit.data.query("id < 2"))


def test_qrjm_is_a_special_case():
    arguments = ("log_bili ~ year + (year | id)", few_patients())
    one, other = (
        draws_of(model(*arguments, **JOINT, **BRISK | {"iterations": 200}))
        for model in (bq.qrjm, bq.joint_model)
    )
    for name, own in one.items():
        assert_allclose(own.ravel(), other[name].ravel())


def test_a_spline_follows_a_hazard_that_no_weibull_can():
    """The hazard is 0.3, but five times that between times 1 and 2."""
    rng = np.random.default_rng(1)
    end = np.interp(rng.exponential(size=800), [0, 0.3, 1.8, 2.7], [0, 1, 2, 5])
    data = pd.DataFrame({"id": range(800), "end": end, "dead": end < 5}).loc[np.arange(1600) // 2]
    data = data.assign(t=0, y=rng.normal(size=800)[data["id"]] + rng.normal(size=1600))
    gaps = {}
    for baseline in ("weibull", "spline"):
        fit = bq.joint_model(
            "y ~ (1 | id)",
            data,
            "Surv(end, dead) ~ 1",
            "t",
            family="normal",
            baseline=baseline,
            **BRISK | {"iterations": 1600, "chains": 1},
        )
        survival = fit.predict_survival([0.9, 1.5, 2.2, 4], draws=200)["survival"]
        curve = survival.groupby("time").mean()
        gaps[baseline] = np.abs(curve - np.exp(-np.array([0.27, 1.05, 1.86, 2.4]))).max()
    assert gaps["spline"] < 0.04 < 0.08 < gaps["weibull"]


@pytest.mark.slow
def test_cross_validated_accuracy_on_real_data():
    fit = bq.joint_model(
        "log_bili ~ year + (year | id)",
        bq.datasets.pbc(),
        **JOINT,
        family="normal",
        **BRISK | {"iterations": 400},
    )
    row = quietly(fit.survival_accuracy, 8, 11, folds=2, cores=1, progress=False).loc["event"]
    one_each = bq.datasets.pbc().groupby("id").first().query("years > 8")
    assert row[["at_risk", "events"]].tolist() == [
        len(one_each),
        one_each.query("years <= 11")["death"].sum(),
    ]
    assert row["auc"] > 0.75
    for landmark, horizon, message in (
        (5, 3, "the later one"),
        (5, 99, "past the horizon"),
        (50, 60, "at risk at"),
    ):
        with pytest.raises(bq.PyBeQutError, match=message):
            fit.survival_accuracy(landmark, horizon, fit.data.query("id < 30"))


SMALL = simulated(30)
LEVELS = ["censored", "relapse", "death", "transplant"]


@pytest.mark.parametrize(
    ("change", "arguments", "message"),
    [
        ({"t": SMALL["t"] + 9}, {}, "measurements after the event"),
        ({"entry": 9}, {}, "Entry must come before exit"),
        ({"entry": -1}, {}, "must not be negative"),
        ({"cause": SMALL.index % 3}, {}, "'cause' varies within subject"),
        ({"entry": SMALL["t"] / 9}, {}, "'entry' varies within subject"),
        ({"cause": SMALL["cause"].replace(2, 3)}, {}, "the cause 2 has no events"),
        (
            {"cause": pd.Categorical.from_codes(SMALL["cause"], LEVELS)},
            {},
            "'transplant' has no events",
        ),
        ({"cause": np.array(LEVELS)[SMALL["cause"]]}, {}, "does not say what censoring is"),
        ({"cause": 0}, {}, "no events"),
        ({"cause": 1 + SMALL["g"]}, {}, "must be 0/1"),
        ({}, {"scale": None}, "'scale' needs a scale that differs"),
        ({}, {"scale": "~ t + g"}, "scale does not differ between subjects"),
        ({}, {"formula": "y ~ t + (1 | id)"}, r"slope does not differ.*Add \(t \| id\)"),
        ({}, {"association": "skewness"}, "'skewness' needs a skewness"),
        ({}, {"association": ["value", "value"]}, "twice"),
        ({}, {"association": []}, "must be one of"),
        ({}, {"skewness": "~ 1"}, "normal family has no skewness"),
        ({}, {"tau": 0.9}, "Leave it out here"),
        ({}, {"baseline": "cox"}, "baseline must be one of"),
        ({"exit": 9}, {"baseline": "spline"}, "12 distinct event times"),
        (
            {"site": SMALL["id"] // 5},
            {"scale": "~ (1 | id) + (1 | site)"},
            "make 'site' a fixed effect",
        ),
    ],
)
def test_mistakes_are_named_before_sampling(change, arguments, message):
    with pytest.raises(bq.PyBeQutError, match=message):
        bq.joint_model(data=SMALL.assign(**change), **{"formula": MARKER} | ARGUMENTS | arguments)


def test_causes_keep_their_names_and_lost_events_are_counted():
    data = SMALL.assign(cause=pd.Categorical.from_codes(SMALL["cause"], LEVELS[:3]))
    first = data.query("cause == 'death'")["id"].iloc[0]
    with pytest.warns(bq.PyBeQutWarning, match=r"1 of 30 subjects, and 1 of \d+ events"):
        found = design(
            MARKER, data.assign(g=data["g"].mask(data["id"] == first)), "joint_model", **ARGUMENTS
        )
    assert found.survival.encoders.causes == ("relapse", "death")
