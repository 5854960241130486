import functools
import json
import pickle
import shutil
from pathlib import Path

import h5py
import pandas as pd
import pytest
import xarray as xr
from helpers import (
    DATA,
    QUICK,
    TINY,
    USUAL_ENGINE,
    assert_same_draws,
    few_cows,
    quietly,
    stored_table,
    wave,
)
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from small_models import ragged

import pybequt as bq
from pybequt.design.knots import knot_counts


@pytest.fixture(scope="module")
def original(fits, tmp_path_factory):
    return fits("aldrm").save(tmp_path_factory.mktemp("saved") / "fit.nc")


@pytest.fixture
def saved(original, tmp_path):
    return Path(shutil.copy(original, tmp_path))


@functools.cache
def stored_and_extended(file):
    fit = bq.load(DATA / file)
    return fit, fit.extend(10, progress=False)


def test_a_loaded_fit_is_the_saved_one(any_fit, tmp_path):
    loaded = bq.load(any_fit.save(tmp_path / "fit.nc"))
    assert repr(loaded) == repr(any_fit)
    assert (loaded.code, loaded.info) == (any_fit.code, any_fit.info)
    assert_frame_equal(loaded.data, any_fit.data)
    assert_frame_equal(loaded.ranef(), any_fit.ranef())
    rows = any_fit.data[::9]
    assert_frame_equal(loaded.predict(rows, interval=0.9), any_fit.predict(rows, interval=0.9))
    if any_fit.info["model"] in ("lqm", "lqmm", "lslqmm"):
        assert_frame_equal(loaded.summary(robust=True), any_fit.summary(robust=True))


def test_a_t_fit_with_autocorrelation_loads_as_it_was_saved(fits, tmp_path):
    test_a_loaded_fit_is_the_saved_one(fits("serial"), tmp_path)
    test_a_fit_can_be_sent_to_another_process(fits("serial"))


def test_a_fit_can_be_sent_to_another_process(any_fit):
    copy = pickle.loads(pickle.dumps(any_fit))
    assert repr(copy) == repr(any_fit)
    assert_frame_equal(copy.predict(any_fit.data[::9]), any_fit.predict(any_fit.data[::9]))


@pytest.mark.parametrize("formulation", ["collapsed", "mixture"])
@pytest.mark.slow
def test_awkward_names_splines_and_thinned_effects_survive_and_extend(tmp_path, formulation):
    data = few_cows(10).rename(columns={"week10": "wk/10 é"})
    data["cow"] = data["cow"].map(lambda cow: f"0{cow}" if cow < 40 else str(cow))
    data["diet"] = pd.Categorical(data["diet"], ["lupins", "barley+lupins", "barley"])
    dates = pd.date_range("2020", periods=len(data), tz="Europe/Paris")
    data.index = pd.MultiIndex.from_arrays([dates, data["diet"].astype(str)], names=["on", None])
    formula = "log(protein) ~ ns(`wk/10 é`, 3) + diet + I(`wk/10 é` > 1) + (1 | cow)"
    options = TINY | USUAL_ENGINE | {"formulation": formulation, "effects_mb": 0.001}
    fit = quietly(bq.lqmm, formula, data, **options)
    loaded = bq.load(fit.save(tmp_path / "fit.nc"))
    assert_frame_equal(loaded.predict(), fit.predict(), check_freq=False)
    assert_frame_equal(loaded.predict(data[5:6]), fit.predict()[5:6], check_freq=False)
    assert_allclose(
        *(quietly(one.extend, 10, progress=False).summary()["mean"] for one in (loaded, fit))
    )


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_arviz_opens_the_file(fit, saved):
    import arviz

    assert_allclose(arviz.from_netcdf(str(saved)).posterior["beta"], fit.idata["posterior"]["beta"])


@pytest.mark.parametrize(
    ("name", "folder"),
    [(name, folder) for name in ("aldrm", "qrjm") for folder in ("format_1", "format_2")]
    + [("groups", "format_3"), ("joint", "format_3"), ("marginal", "format_4")]
    + [("serial", "format_5"), ("smooth", "format_6"), ("aliased", "format_7")],
)
def test_each_format_still_opens_whole(name, folder):
    fit, longer = stored_and_extended(f"{folder}/{name}.nc")
    expected = json.loads((DATA / folder / "expected.json").read_text())[name]
    assert fit.summary()["mean"].to_dict() == pytest.approx(expected["means"])
    predicted = quietly(fit.predict, fit.data[::10], 0.9, predictive=False)
    assert predicted["q0.9"].tolist() == pytest.approx(expected["q0.9"])
    assert longer.info["iterations"] == fit.info["iterations"] + 10
    if "survival" in expected:
        # Under this spline, a far finer quadrature moves the stored numbers by 1e-5 themselves.
        error = 5e-5 if name == "joint" else None
        survival = fit.predict_survival(4)["survival"].tolist()
        assert survival == pytest.approx(expected["survival"], abs=error)


@pytest.mark.parametrize(
    ("name", "response"), [("ordinal", None), ("imputed", None), ("responses", "v")]
)
def test_format_8_still_opens_whole(name, response):
    fit, longer = stored_and_extended(f"format_8/{name}.nc")
    expected = json.loads((DATA / "format_8" / "expected.json").read_text())[name]
    assert fit.summary()["mean"].to_dict() == pytest.approx(expected["means"])
    predicted = fit.predict(ragged()[::10], 0.9, predictive=False, response=response)
    assert predicted["q0.9"].tolist() == pytest.approx(expected["q0.9"])
    assert longer.info["iterations"] == fit.info["iterations"] + 10


def test_a_checkpoint_of_format_5_resumes(tmp_path):
    path = shutil.copy(DATA / "format_8" / "responses_5.ckpt", tmp_path)
    formulas = ["y ~ x + (1 | id)", "v ~ z + (1 | id)"]
    data = stored_table("format_8/responses_5.csv")
    fit = quietly(bq.lsmm, formulas, data, **TINY, checkpoint=path)
    expected = json.loads((DATA / "format_8" / "expected.json").read_text())["checkpoint"]
    assert fit.summary()["mean"].to_dict() == pytest.approx(expected)


def test_a_stored_prior_with_a_diagonal_scale_is_kept(tmp_path):
    _, longer = stored_and_extended("format_1/aldrm.nc")
    fit = bq.load(longer.save(tmp_path / "on.nc"))
    assert "Huang-Wand" in repr(fit)
    assert "slant" not in fit.code


@pytest.mark.parametrize(
    ("file", "truncation"),
    [("format_3/joint.nc", "conditional"), ("format_4/marginal.nc", "marginal")],
)
def test_a_stored_fit_keeps_its_truncation_and_its_prior_when_extended(file, truncation):
    _, longer = stored_and_extended(file)
    assert longer.info["truncation"] == truncation
    assert ("model {" in longer.code) == (truncation == "conditional")
    assert ("half-t" in repr(longer)) == (truncation == "marginal")


def test_a_checkpoint_of_format_2_resumes(tmp_path):
    path = shutil.copy(DATA / "format_2" / "late_entry.ckpt", tmp_path)
    options = QUICK | {"iterations": 40, "checkpoint": path}
    data = stored_table("format_2/late_entry.csv")
    with pytest.warns(bq.PyBeQutWarning, match="began with truncation='conditional'"):
        fit = bq.joint_model("y ~ t + (1 | id)", data, "Surv(entry, end, dead) ~ 1", "t", **options)
    expected = json.loads((DATA / "format_2" / "late_entry.json").read_text())["sigma"]
    assert fit.idata["posterior"]["sigma"][0, :5].to_numpy().tolist() == pytest.approx(expected)
    assert "uniform shrinkage" in repr(fit)


@pytest.mark.parametrize(
    ("name", "prior", "knots"),
    [
        ("auto_3", "uniform shrinkage", 10),
        ("shrinkage_3", "uniform shrinkage", 10),
        ("auto_4", "half-t", 50),
    ],
)
def test_a_checkpoint_keeps_the_default_prior_and_knots_that_it_began_with(
    tmp_path, name, prior, knots
):
    path = shutil.copy(DATA / "format_6" / f"{name}.ckpt", tmp_path)
    fit = quietly(bq.lsmm, "y ~ s(x) + (1 | id)", wave(), **TINY, checkpoint=path)
    expected = json.loads((DATA / "format_6" / "checkpoints.json").read_text())[name]
    assert fit.summary()["mean"].to_dict() == pytest.approx(expected)
    assert f"Sigma_b     {prior}" in repr(fit)
    assert knot_counts(fit._posterior.design) == [knots]


def test_several_orders_are_saved_opened_and_extended_together(tmp_path):
    fits = bq.load(DATA / "format_4" / "orders.nc")
    expected = json.loads((DATA / "format_4" / "expected.json").read_text())["orders"]
    assert fits.summary()["mean"].tolist() == pytest.approx(expected)
    longer = fits.extend(10, progress=False, checkpoint=tmp_path / "run.ckpt")
    again = bq.load(longer.save(tmp_path / "fits.nc"))
    assert list(again) == [0.25, 0.75]
    assert again[0.75].info["iterations"] == fits[0.75].info["iterations"] + 10
    assert_same_draws(again[0.25], longer[0.25])


def test_any_text_can_be_an_id_and_whole_numbers_print_whole(tmp_path):
    data = few_cows(20)
    fit = bq.lqmm("protein ~ (1 | cow)", data.assign(cow="a\0" + data["cow"].astype(str)), **TINY)
    assert_frame_equal(bq.load(fit.save(tmp_path / "fit.nc")).ranef(), fit.ranef())
    doubles = bq.lqmm("protein ~ (1 | cow)", data.astype({"cow": float}), **TINY)
    assert str(doubles.ranef().index[0][1]) == "20"


def test_a_checkpoint_is_refused_once_the_levels_are_in_another_order(tmp_path):
    data, options = few_cows(20), TINY | {"checkpoint": tmp_path / "run.ckpt"}
    first = bq.lqmm("protein ~ (1 | cow)", data, **options)
    declared = data.assign(cow=pd.Categorical(data["cow"], [20, 40, 60]))
    assert_same_draws(bq.lqmm("protein ~ (1 | cow)", declared, **options), first)
    reordered = data.assign(cow=pd.Categorical(data["cow"], [60, 40, 20]))
    with pytest.raises(bq.PyBeQutError, match="order of a category's levels"):
        bq.lqmm("protein ~ (1 | cow)", reordered, **options)


@pytest.mark.parametrize(
    ("folder", "engine"), [("format_1", "auto"), ("format_2", "numba"), ("format_4", "numba")]
)
def test_a_checkpoint_of_each_format_still_resumes(folder, engine, tmp_path):
    path = shutil.copy(DATA / folder / "run.ckpt", tmp_path)
    options = QUICK | {"checkpoint": path, "engine": engine}
    fit, again = (
        bq.lqmm("protein ~ week10 + (1 | cow)", few_cows(20), **options) for _ in range(2)
    )
    expected = json.loads((DATA / folder / "expected.json").read_text())["checkpoint"]
    assert fit.idata["posterior"]["sigma"][0, :5].to_numpy().tolist() == pytest.approx(expected)
    assert_same_draws(fit, again)


def set_attribute(name, change):
    def edit(path):
        with h5py.File(path, "r+") as file:
            file.attrs[name] = change(file.attrs[name])

    return edit


def flip_a_number(path):
    with h5py.File(path) as file:
        offset = file["posterior/beta"].id.get_chunk_info(0).byte_offset
    content = bytearray(path.read_bytes())
    content[offset + 5] ^= 1
    path.write_bytes(content)


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda path: path.write_bytes(path.read_bytes()[:-500]), "truncated or damaged"),
        (flip_a_number, "truncated or damaged"),
        (lambda path: path.write_text("a,b\n"), "not a fit saved by pybequt"),
        (lambda path: xr.Dataset({"x": 1}).to_netcdf(path, engine="h5netcdf"), "not a fit saved"),
        (set_attribute("pybequt_format", lambda _: 99), "newer format 99.*Upgrade"),
        (set_attribute("pybequt", lambda text: text.replace("lupins", "beans", 1)), "not seen"),
        (lambda path: path.unlink(), "No such file"),
    ],
)
def test_a_bad_file_gets_a_clear_error(saved, damage, message):
    damage(saved)
    with pytest.raises(bq.PyBeQutError, match=message):
        bq.load(saved)


def test_loading_never_runs_a_formula_s_code(saved, tmp_path):
    call = f"I(open('{(tmp_path / 'made').as_posix()}', 'w'))"
    shutil.copy(DATA / "format_1" / "aldrm.nc", saved)
    set_attribute("pybequt", lambda text: text.replace("protein ~", f"protein ~ {call} +"))(saved)
    with pytest.raises(bq.PyBeQutError, match="may not call 'open'"):
        bq.load(saved)
    assert not (tmp_path / "made").exists()
