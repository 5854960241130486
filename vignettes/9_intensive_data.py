# %% [markdown]
# # Hourly readings
#
# Do patients differ in the skewness of their blood pressure? The paper's model says so on almost
# any long series, whether they do or not. It takes a patient's readings as independent and as
# asymmetric Laplace, and hourly readings are neither. This page goes from that model, through its
# failed checks, to one that passes them.
#
# **The readings are simulated**, so that we know the answer: all 60 patients have the *same*
# skewness. The dependence and the tails are about those of real patients in intensive care.

# %% alt="Three patients' hourly readings and their densities"
import textwrap

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import pybequt as bq

formula, scale = "sbp ~ hour + (1 | id)", "~ 1 + (1 | id)"
truth = {"beta": [112, 0.1], "Sigma_b": [[200]], "xi": [2.7], "Sigma_u": [[0.08]]}
truth |= {"alpha": [-0.4], "nu": 12, "ar_range": 7, "ar_nugget": 0.35}
plan = pd.merge(pd.DataFrame({"id": range(60)}), pd.Series(range(72), name="hour"), "cross")
model = {"scale": scale, "skewness": "~ 1", "autocorrelation": "hour"}
data = bq.simulate("drm", formula, plan, truth, **model, seed=1)

short = {"iterations": 3000, "thin": 2, "seed": 1, "engine": "numba", "target_rhat": 1.01}
paper = bq.aldrm(formula, data, scale, "~ 1 + (1 | id)", **short)
figure = paper.plot_measurements("hour", [0, 1, 2])

# %% [markdown]
# ## The paper's model finds differences that are not there

# %%
paper.varcorr().round(2)

# %% [markdown]
# `sd_a`, the sd of the skewness between patients, is truly 0. Its interval lies far above that. A
# patient who stays high for half a day has, to this model, a dozen independent high readings, and
# so a long upper tail. The fit gave a `ModelCheckWarning`, and `check` has the details.

# %%
checks = paper.check()
print(*checks["advice"][~checks["passes"]], sep="\n\n")
checks[["value", "limit", "passes", "measure"]].round(2)

# %% [markdown]
# ## The model that passes
#
# We follow that advice. `drm` takes the two-piece t by default, which has the AL's mode,
# scale and skewness, and tails of any weight. `autocorrelation` names the column of times.

# %%
fit = bq.drm(formula, data, scale, "~ 1 + (1 | id)", autocorrelation="hour", **short)
fit.check()[["value", "limit", "passes", "measure"]].round(2)

# %% alt="The residuals' correlation by lag under the two models"
figure, axes = plt.subplots(1, 2, figsize=(9, 3.4), sharey=True, layout="constrained")
for ax, title, one in zip(axes, ["ALDRM", "t with autocorrelation"], [paper, fit], strict=True):
    one.plot_autocorrelation("hour", axes=ax)
    ax.set_title(title)

# %%
table = pd.concat([fit.summary(), fit.varcorr()])
shown = ["beta[hour]", "nu", "ar_range", "ar_nugget", "sd_a[Intercept]"]
table.loc[shown, ["estimate", "2.5%", "97.5%"]].round(3)

# %% [markdown]
# The interval of `sd_a` now reaches down to nearly 0. (No interval of an sd can hold 0 itself.)
# A share `ar_nugget` of the variation is noise, and the rest fades by a factor of e every
# `ar_range` hours. The ALDRM's failed checks gave its slope a robust sd, which agrees with the new
# model's. Its posterior's own is far too small:

# %%
tables = {
    "ALDRM": paper.summary(),
    "its posterior": paper.summary(robust=False),
    "t": fit.summary(),
}
{name: table.loc["beta[hour]", "sd"].round(3).item() for name, table in tables.items()}

# %% [markdown]
# ## The next reading
#
# The dependence is useful as well. Given a history, the forecast starts from the last readings,
# and returns to the patient's usual range as they grow old. We cut one patient's record at a peak.

# %% alt="A forecast of one patient's next 24 hours"
patient = data[data["id"] == 0].set_index("hour", drop=False).rename_axis(None)
now = patient["sbp"][30:48].rolling(3).mean().idxmax()
later = pd.DataFrame({"hour": np.arange(now + 1, now + 25)})
forecast = fit.predict(later, [0.1, 0.9], history=patient.loc[:now])

figure, ax = plt.subplots(figsize=(7, 3.4), layout="constrained")
ax.fill_between(later["hour"], forecast["q0.1"], forecast["q0.9"], alpha=0.25, label="10% to 90%")
ax.plot(later["hour"], forecast["median"], label="median")
ax.plot(patient.loc[:now, "sbp"], "ko", markersize=4, label="history")
ax.plot(patient.loc[now + 1 :, "sbp"], "ko", fillstyle="none", markersize=4, label="later readings")
ax.set(xlabel="hour", ylabel="sbp")
legend = figure.legend(loc="outside right", frameon=False)

# %% [markdown]
# ## Exercises
#
# **1.** Which model forecasts the next reading better? Leave out each patient's future.

# %% tags=["solution"]
quick = {"time": "hour", "folds": 2, "iterations": 1000, "cores": 1, "progress": False}
scores = {"ALDRM": paper, "t": fit}
pd.DataFrame(
    {
        name: one.cross_validate("future", **quick).summary()["held out"]
        for name, one in scores.items()
    }
).loc[["log density", "share below, predictive"]].round(2)

# %% [markdown] tags=["solution"]
# The t model has the higher log density. Its forecasts are sharper, and still hold their shares.

# %% [markdown]
# **2.** Is it enough to add the autocorrelation and keep the AL?

# %% tags=["solution"]
try:
    bq.aldrm(formula, data, scale, "~ 1 + (1 | id)", autocorrelation="hour", **short)
except bq.PyBeQutError as error:
    print(textwrap.fill(str(error), 95))

# %% [markdown] tags=["solution"]
# No. The model would stretch the wrong family to fit the dependence, and its quantiles would be
# wrong, so the fit is refused.
