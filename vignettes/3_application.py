# %% [markdown]
# # The paper's application, on simulated data
#
# Barbieri et al. (2025) model hourly systolic blood pressure, in cmHg, of 201 patients in
# intensive care. Which model describes each patient's own distribution best?
#
# **The patients' data are not public, and everything below is simulated** from the paper's ALDRM
# estimates, with follow-up as unequal as theirs. The ALDRM is therefore the true model here: the
# page shows the method, and is no evidence about blood pressure. We take 30 patients to keep it
# short; without `n`, `simulate` gives all 201.

# %%
import pybequt as bq

data = bq.simulate("application", n=30, seed=1)
model = data.attrs["arguments"]
model

# %%
short = {"iterations": 1000, "thin": 2, "seed": 1}
fits = {
    "ALDRM": bq.aldrm(data=data, **model, **short),
    "LSLQMM": bq.lslqmm(model["formula"], data, model["scale"], **short),
    "LSMM": bq.lsmm(model["formula"], data, model["scale"], **short),
}
fit = fits["ALDRM"]
patients = list(data.groupby("id").size().nlargest(3).index)
figure = fit.plot_measurements("day", patients)

# %% [markdown]
# ## The estimates
#
# With 30 patients the intervals are wide, but they should mostly hold the paper's estimates,
# which are our true values.

# %%
truth = data.attrs["truth"]
table = fit.summary().filter(regex="^(beta|xi|alpha)", axis=0)
table.insert(0, "true", truth["beta"] + truth["xi"] + truth["alpha"])
table[["true", "mean", "sd", "2.5%", "97.5%", "r_hat"]].round(3)

# %% [markdown]
# ## Choosing a model

# %%
comparison = bq.compare(fits, loo=False)
comparison["value"].unstack(sort=False).filter(regex="^M", axis=0).round(4)

# %%
figure = bq.plot_comparison(fits)

# %% [markdown]
# The ALDRM has the smallest C_Γ (MMAE and MMSE) for every set of quantiles, and the box plots
# show that this is so for most patients, not for a few. MSE and MAE judge one predicted value
# and hardly separate the models once the predictor suits the loss: the mean for MSE, the median
# for MAE.
#
# ## One patient's distribution over time

# %%
figure = fit.plot_trajectories("day", patients)

# %%
figure = fit.plot_maps("day", patients[:2])

# %% [markdown]
# Where the density map fades slowly on one side of the mode, that is the side on which this
# patient's extreme readings fall. The CDF map reads as a risk: at any day and pressure, its
# colour is the chance of a reading below that pressure.
