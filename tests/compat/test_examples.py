"""The calls of BeQut's own examples, by name and by position."""

import numpy as np
import pytest
from helpers import assert_same_draws, few_cows, few_patients
from numpy.testing import assert_allclose
from scipy import stats

import pybequt as bq
from pybequt import compat

pytestmark = pytest.mark.filterwarnings("ignore::pybequt.PriorConflictWarning")
COWS, FIXED = few_cows(10), "protein ~ week10"
RUN = {"engine": "numba", "seed": 1, "progress": False}
SHORT = RUN | {"n_chains": 1, "n_iter": 30, "n_burnin": 10}


@pytest.mark.parametrize("scale", ["~ week10", "~ diet", "~ 1"])
@pytest.mark.parametrize("slope", ["~ week10", "~ 1"])
def test_aldrm_in_r_s_order_and_in_the_released_one(scale, slope):
    parts = (scale, "~ 1", "~ 1", slope)
    ours = compat.aldrm(FIXED, "~ 1", "~ cow", *parts, COWS, **SHORT)
    assert_same_draws(compat.aldrm(FIXED, "~ 1", *parts, "~ cow", COWS, **SHORT), ours)
    assert (ours.info["subjects"], ours.control["formFixedScale"]) == (7, scale)


def test_an_order_that_nothing_settles_is_refused():
    data = COWS.assign(parity=np.arange(len(COWS)) % 4)
    formulas = (FIXED, "~ 1", "~ parity", "~ 1", "~ 1", "~ 1")
    with pytest.raises(bq.PyBeQutError, match="formGroup= by name"):
        compat.aldrm(*formulas, "~ cow", data)
    assert compat.aldrm(*formulas, formGroup="~ cow", data=data, **SHORT).info["subjects"] == 7


def test_the_other_functions_by_position():
    assert_same_draws(
        compat.scALDreg(FIXED, "~ 1", 1, "~ cow", 0.3, 0, COWS, 1, 30, 10, **RUN),
        compat.scALDreg(FIXED, "~ 1", "~ cow", COWS, 0.3, 1, **SHORT),
    )
    formulas = (FIXED, "~ 1", "~ cow", "~ 1", "~ 1")
    assert_same_draws(
        compat.ALDreg(*formulas, None, None, "logit", COWS, 1, 30, 10, **RUN),
        compat.ALDreg(*formulas, data=COWS, **SHORT),
    )
    marker = ("log_bili ~ year", "~ 1", "~ id", "survival::Surv(years, death) ~ drug")
    joint = compat.qrjm(
        *marker, "weibull", "value", "year", few_patients(), 0.75, n_adapt=0, **SHORT
    )
    assert joint.control["tau"] == 0.75
    assert (
        compat.deviance(joint, 20, "survival", False)
        == compat.deviance(joint, M=20, conditional="survival", verbose=True)
        == joint.survival_deviance(20)
    )


def test_the_fields_of_an_lqmm():
    fit = compat.lqmm(FIXED, "~ week10", "~ cow", COWS, 0.25, False, 1, 300, 100, **RUN)
    means = fit.sims_list["b"].mean(axis=0)
    for table in (compat.ranef(fit), compat.ranef(fit)["location"], fit.random_effect):
        assert_allclose(table["postMeans"], means)
    assert (fit.control["formFixed"], fit.control["n.iter"]) == (FIXED, 300)
    assert list(compat.criteria(fit, "DIC", progress_bar=False)) == ["DIC"]

    # W given a draw, straight from the mixture, on a grid.
    row, sims, w = COWS.iloc[0], fit.sims_list, np.geomspace(1e-7, 2, 4000)[:, None]
    mu = (sims["beta"] + sims["b"][:, 0]) @ [1, row["week10"]]
    c1, c2 = 0.5 / 0.1875, 2 / 0.1875
    mass = w * stats.expon(scale=sims["sigma"]).pdf(w)
    mass *= stats.norm(mu + c1 * w, np.sqrt(c2 * sims["sigma"] * w)).pdf(row["protein"])
    first, second = (((w**k * mass).sum(axis=0) / mass.sum(axis=0)).mean() for k in (1, 2))
    found = [fit.W[name].iloc[0] for name in ("postMeans", "postSd")]
    assert_allclose(found, [first, np.sqrt(second - first**2)], rtol=5e-3)
