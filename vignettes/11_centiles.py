# %% [markdown]
# # A centile chart
#
# Is 3.0% protein low for a cow in her tenth week? Low for a *cow* and low for *this cow* are two
# questions, with two kinds of quantile:
#
# - A **marginal** quantile is the population's: 10% of all samples lie below the 10th centile.
#   Ask for it in a reference chart, or to compare groups.
# - A **conditional** quantile is one subject's own: 10% of her samples lie below it. Ask for it to
#   follow a patient, or to see whether a reading is unusual for her.
#
# A mixed model is stated in conditional terms. We use the milk data of Diggle, Liang and Zeger.

# %%
import pybequt as bq

milk = bq.datasets.milk().assign(week=lambda rows: (10 * rows["week10"]).round())
short = {"engine": "numba", "iterations": 6000, "thin": 2, "seed": 1}

# %% [markdown]
# ## From the whole distribution
#
# Protein falls after calving, and then levels off. The smooth `s(week)` finds that curve without a
# choice of knots. A cow's weeks are autocorrelated, so the model says so.

# %%
parts = {"scale": "~ s(week) + (1 | cow)", "autocorrelation": "week"}
fit = bq.lsmm("protein ~ s(week) + (1 | cow)", milk, **parts, **short)
print(fit.summary().dropna()[["estimate", "edf", "r_hat"]].round(2))
fit.check()[["value", "passes"]].round(2)

# %% [markdown]
# The chart integrates the random effects out. Beside each centile stands the share of rows that
# really lie below it, in the band of weeks where it is furthest off.

# %% alt="Seven centile curves of milk protein by week, over the measurements"
figure = fit.plot_centiles("week")
# %% [markdown]
# `centiles` places a sample among all cows', and needs no cow's number. `predict` places it among
# one cow's own. We take the cow with the lowest level.

# %%
lowest = fit.ranef().loc["location", "mean"].idxmin()[0]
sample = {"cow": lowest, "week": 10, "protein": 3.0}
print(f"among all cows: {fit.centiles(sample)['centile'].item():.0f}")
print(f"among her own:  {100 * fit.predict(sample, at='protein')['cdf'].item():.0f}")

# %% [markdown]
# ## From quantile regression
#
# `lqm` fits each marginal quantile on its own, and assumes no shape. With `cluster`, its robust
# intervals allow for a cow's repeated rows.

# %% alt="The 10th, 50th and 90th centiles of milk protein by week, from quantile regression"
marginal = bq.lqm("protein ~ s(week)", milk, [0.1, 0.5, 0.9], cluster="cow", **short)
figure = marginal.plot_centiles("week")
# %% [markdown]
# `lqmm` fits a conditional quantile. Its curve without random effects is the typical cow's, and is
# no centile of the population:

# %%
conditional = bq.lqmm("protein ~ s(week) + (1 | cow)", milk, 0.9, **short)
for one, subject in ((marginal[0.9], None), (conditional, "fitted"), (conditional, "typical")):
    table = one.predict(quantiles=0.9, subject=subject)
    share = (milk["protein"] < table["q0.9"]).mean()
    print(f"{share:.0%} of the rows lie below {table.attrs['whose']} 0.9-quantile")

# %% [markdown]
# ## Exercises
#
# **1.** Would log protein be nearer normal? Compare the two scales, and give the second model's
# 10th centile in the tenth week, in per cent of protein.

# %% tags=["solution"]
logged = bq.lsmm("log(protein) ~ s(week) + (1 | cow)", milk, **parts, **short)
print(bq.compare({"protein": fit, "log protein": logged}, loo=False).loc["WAIC"].round(1))
logged.predict({"week": 10}, 0.1, subject="population", back_transform=True)[["q0.1"]].round(2)

# %% [markdown] tags=["solution"]
# `compare` adds the Jacobian of the logarithm, so both values are of protein itself.

# %% [markdown]
# **2.** Some cows have fewer weeks than others. Weight the rows so that each cow counts equally,
# and estimate how the diets change the population's median.

# %% tags=["solution"]
weighted = milk.assign(w=1 / milk.groupby("cow")["cow"].transform("size"))
median = bq.lqm("protein | weights(w) ~ s(week) + diet", weighted, cluster="cow", **short)
median.contrast("diet").round(2)
