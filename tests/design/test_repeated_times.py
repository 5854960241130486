"""Times that repeat, or that are of another kind than the fitted ones."""

import numpy as np
import pandas as pd
import pytest
from helpers import TINY, quietly
from scipy import signal

import pybequt as bq


def fit_of(data, formula="y ~ (1 | id)"):
    return quietly(bq.lsmm, formula, data, autocorrelation="t", **TINY)


def series(runs):
    """20 subjects with three rows at each of 10 times, from so many series each."""
    rng = np.random.default_rng(0)
    smooth = signal.lfilter([0.6], [1, -0.8], rng.normal(size=(20, runs, 10)))
    y = smooth + 0.3 * rng.normal(size=(20, 3, 10))
    rows = pd.MultiIndex.from_product(map(range, y.shape), names=["id", "the run", "t"])
    return rows.to_frame(index=False).assign(y=y.ravel())


def test_times_that_start_again_are_named_in_any_order_of_the_rows():
    data = series(runs=3).sample(frac=1, random_state=0)
    with pytest.raises(bq.PyBeQutError, match=r"start again.*\(1 \| id/`the run`\)"):
        fit_of(data)
    assert fit_of(data, "y ~ (1 | id/`the run`)").info["rows"] == 600
    with pytest.raises(bq.PyBeQutError, match="needs a column"):
        fit_of(series(runs=3).drop(columns="the run"))


def test_several_readings_at_one_time_are_fitted_even_if_rounded():
    assert fit_of(series(runs=1).round({"y": 1})).info["rows"] == 600


def test_rows_that_were_entered_twice_are_named():
    once = series(runs=1).query("`the run` == 0").reset_index(drop=True)
    with pytest.raises(bq.PyBeQutError, match=r"Rows 200, 201 repeat.*drop_duplicates"):
        fit_of(pd.concat([once, once.iloc[[5, 70]]], ignore_index=True))


KINDS = {
    "zoned": lambda hours: (
        pd.Timestamp("2025-01-10", tz="Asia/Tokyo") + pd.to_timedelta(hours, "h")
    ),
    "naive": lambda hours: pd.Timestamp("2025-01-10") + pd.to_timedelta(hours, "h"),
    "time of day": lambda hours: [f"{hour:02}:00" for hour in hours],
    "number": lambda hours: hours,
}


@pytest.mark.parametrize("fitted", KINDS)
def test_a_forecast_takes_only_the_fitted_kind_of_time(fitted, tmp_path):
    data = series(runs=1).query("`the run` == 0")
    data = data.assign(t=KINDS[fitted](data["t"]))
    fit = bq.load(fit_of(data).save(tmp_path / "fit.nc"))
    history = data.query("id == 0")[["t", "y"]]
    assert np.isfinite(fit.predict({"t": KINDS[fitted]([10])}, history=history)["mean"].item())
    for other in KINDS.keys() - {fitted}:
        with pytest.raises(bq.PyBeQutError, match="as it did in the fit"):
            fit.predict({"t": KINDS[other]([10])}, history=history)


@pytest.mark.parametrize(
    ("odd", "cause"), [("2025-01-10 03:00+01:00", "mixes"), ("1025-01-10 03:00", "1025-01-10")]
)
def test_one_odd_time_is_named(odd, cause):
    data = series(runs=1).query("`the run` == 0")
    times = KINDS["naive"](data["t"]).astype(str).mask(data.index == 3, odd)
    with pytest.raises(bq.PyBeQutError, match=cause):
        fit_of(data.assign(t=times))
