# %% [markdown]
# # Variability as a risk factor
#
# Two patients have the same average blood pressure, but one's readings swing far more. Is that
# patient at higher risk of a stroke? A joint model can say, because it lets the hazard depend on
# each patient's own σ as well as on the level.
#
# **The cohort below is simulated**, so that we know the answer. It has 800 patients with a visit
# every six months for up to five years. The hazard rises by a factor of exp(0.03) for each mmHg of
# the level, and in proportion to σ: the association with log σ is 1.

# %%
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from statsmodels.duration.hazard_regression import PHReg

import pybequt as bq

formula = "sbp ~ year + (1 | id)"
model = {
    "survival": "Surv(years, stroke) ~ 1",
    "time": "year",
    "scale": "~ 1 + (1 | id)",
    "family": "normal",
    "association": ["value", "scale"],
}
truth = {"beta": [140, 0.5], "Sigma_b": [[144]], "xi": [2.2], "Sigma_u": [[0.16]]}
truth |= {"gamma": [-8.8], "association": [0.03, 1.0], "shape": 1.2}

plan = pd.merge(
    pd.DataFrame({"id": range(800)}), pd.Series(np.arange(10) / 2, name="year"), "cross"
)
plan = plan.assign(years=5.0)
cohort = bq.simulate("joint_model", formula, plan, truth, **model, seed=1)
patients = cohort.groupby("id").agg(
    level=("sbp", "mean"), sd=("sbp", "std"), years=("years", "first"), stroke=("stroke", "first")
)
print(f"{len(cohort)} visits and {patients['stroke'].sum()} strokes")

# %% [markdown]
# ## The usual shortcut
#
# Many studies compute each patient's mean and standard deviation, and put both in a Cox model.

# %%
usable = patients.dropna()
covariates = pd.DataFrame({"level": usable["level"], "log sd": np.log(usable["sd"])})
cox = PHReg(usable["years"], covariates, usable["stroke"]).fit()
pd.DataFrame(cox.conf_int(), covariates.columns, ["2.5%", "97.5%"]).assign(
    estimate=cox.params
).round(3)

# %% [markdown]
# The shortcut finds no association with log sd, where the truth is 1. A standard deviation of a few
# readings is noisy, which pulls its coefficient towards zero. Worse, those who have an early stroke
# have the fewest readings, and the log of an sd from two or three readings is too low on average.
# Those with one reading are lost.
#
# ## The joint model
#
# The joint model treats each patient's σ as unknown, and learns about it from the readings and the
# stroke together.

# %%
short = {"iterations": 3000, "thin": 2, "seed": 1}
fit = bq.joint_model(formula, cohort, **model, **short)
fit.summary().filter(like="association", axis=0)[["estimate", "2.5%", "97.5%", "r_hat"]].round(3)

# %% [markdown]
# Both intervals hold the true values. One mmHg and one unit of log σ are hard to compare, so
# `hazard_ratios` also gives the ratio for one standard deviation between patients.

# %%
fit.hazard_ratios().round(2).T

# %% [markdown]
# ## Two patients
#
# Both have averaged 140 mmHg over two years. The first was steady, and the second was not.

# %% alt="The readings and the predicted survival of a steady and of a variable patient"
swings = np.array([1, -1, 0, -1, 1])
figure, axes = plt.subplots(2, 2, figsize=(9, 6.5), sharey="col", layout="constrained")
for row, (name, size) in zip(axes, {"steady": 4, "variable": 22}.items(), strict=True):
    history = pd.DataFrame({"id": name, "year": np.arange(5) / 2, "sbp": 140 + size * swings})
    fit.plot_risk(history, horizon=5, axes=row)
    row[0].set_title(name)

# %% [markdown]
# The variable patient has the poorer outlook. The bands are wide, because five readings leave much
# doubt about a patient's σ.
#
# ## Exercises
#
# **1.** Could the joint model invent such an association? Simulate a cohort in which σ does not
# matter, and fit it. To keep about as many strokes, raise γ's intercept by 2.2, the average log σ.

# %% tags=["solution"]
harmless = truth | {"gamma": [-6.6], "association": [0.03, 0]}
other = bq.simulate("joint_model", formula, plan, harmless, **model, seed=2)
table = bq.joint_model(formula, other, **model, **short).summary()
table.filter(like="association", axis=0)[["estimate", "2.5%", "97.5%"]].round(3)

# %% [markdown] tags=["solution"]
# The interval for the scale holds 0, as it should in 95% of such cohorts.

# %% [markdown]
# **2.** In the Mayo Clinic trial, `bq.datasets.pbc()`, does the variability of log bilirubin
# predict death beyond its level? Fit it with and without a slope for each patient, and then mend
# any check that fails.

# %% tags=["solution"]
real = model | {"survival": "Surv(years, death) ~ age10"}
real |= short | {"iterations": 12_000}
line = "log_bili ~ year + (year | id)"
pbc = bq.datasets.pbc()
fits = {
    "no slopes": bq.joint_model("log_bili ~ year + (1 | id)", pbc, **real),
    "slopes": bq.joint_model(line, pbc, **real),
    "slopes, autocorrelation": bq.joint_model(line, pbc, **real, autocorrelation="year"),
}
table = pd.DataFrame({name: one.summary().loc["association[scale]"] for name, one in fits.items()})
failed = [one.check().query("not passes").index.tolist() for one in fits.values()]
table.T[["estimate", "2.5%", "97.5%"]].astype(float).round(2).assign(failed=failed)

# %% [markdown] tags=["solution"]
# No interval excludes 0. σ is the scatter about the model's curve, so a trend that the model leaves
# out passes for variability, and shows as autocorrelation. The last fit mends that. Its
# check `sandwich` still fails, so its intervals are robust too.
