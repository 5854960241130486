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

# %% [markdown]
# **On your own data, give the skewness an intercept.** The paper's formula has none, which forces
# τ = 0.5 on a woman of average age. That is true of this simulation. Where it is not, `male` takes
# up the skewness that both sexes share, and the answer changes with which sex is coded as 1.

# %% alt="Three patients' measurements and their densities"
short = {"iterations": 4000, "thin": 2, "seed": 1, "engine": "numba"}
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
table[["true", "estimate", "sd", "2.5%", "97.5%", "r_hat"]].round(3)

# %% [markdown]
# ## Choosing a model
#
# The normal LSMM fails its check of the shape, as it should on AL data; the remedy is a family with
# skewness and heavier tails, such as the ALDRM's. Real hourly readings are autocorrelated as well,
# and [need more than these three models](9_intensive_data.md).

# %%
{name: one.check().query("not passes").index.tolist() for name, one in fits.items()}

# %%
comparison = bq.compare(fits, loo=False)
comparison["value"].unstack(sort=False).filter(regex="^M", axis=0).round(4)

# %% alt="Box plots of each patient's criterion under the three models"
figure = bq.plot_comparison(fits)

# %% [markdown]
# The ALDRM has the smallest C_Γ (MMAE and MMSE) for every set of quantiles, and the box plots
# show that this is so for most patients, not for a few. MSE and MAE judge one predicted value
# and hardly separate the models once the predictor suits the loss: the mean for MSE, the median
# for MAE.
#
# ## One patient's distribution over time

# %% alt="Fitted quantiles of three patients"
figure = fit.plot_trajectories("day", patients)

# %% alt="Maps of two patients' fitted density and CDF"
figure = fit.plot_maps("day", patients[:2])

# %% [markdown]
# Where the density map fades slowly on one side of the mode, that is the side on which this
# patient's extreme readings fall. The CDF map reads as a risk: at any day and pressure, its
# colour is the chance of a reading below that pressure.
#
# ## Exercises
#
# **1.** Which five patients were most likely to read above 16 cmHg at their last measurement? Are
# they the five with the highest mode?

# %% tags=["solution"]
last = data.groupby("id").tail(1)
risks = fit.predict(last, between=(16, None)).set_index(last["id"])
risks.assign(rank_of_mode=risks["mode"].rank(ascending=False)).nlargest(5, "probability")[
    ["probability", "mode", "rank_of_mode", "sigma", "tau"]
].round(2)

# %% [markdown] tags=["solution"]
# Mostly, but not all. Patient 7 has a much lower mode than the others, and is at risk because of a
# large σ and a long upper tail (τ well below 0.5).

# %% [markdown]
# **2.** The paper reports MSE and MAE for several point predictions. For the ALDRM, which of the
# mode, the mean and the median has the smallest MSE, and which the smallest MAE?

# %% tags=["solution"]
comparison["value"].unstack(sort=False).filter(regex="^(MSE|MAE)", axis=0)["ALDRM"].round(3)

# %% [markdown] tags=["solution"]
# The mean has the smallest MSE and the median the smallest MAE, as each minimises that expected
# loss. The mode is worst by both, although it is the model's location parameter.
