# %% [markdown]
# # Priors, convergence and checks
#
# A fit always returns numbers. How do we know that they can be trusted? Three things can go
# wrong: the priors can overrule the data, the chains can be too short, and the model can be the
# wrong shape. We use reaction times over ten days of short sleep (Belenky et al. 2003).
#
# ## Priors

# %%
import warnings

import arviz_stats
import matplotlib.pyplot as plt

import pybequt as bq

sleep = bq.datasets.sleepstudy()
formula = "Reaction ~ Days + (Days | Subject)"

with warnings.catch_warnings(record=True, action="always") as caught:
    bequt = bq.lqmm(formula, sleep, priors="bequt", iterations=4000, seed=1)
print(next(w.message for w in caught if w.category is bq.PriorConflictWarning))
bequt.summary()[["estimate", "sd"]].head(2).round(1)

# %% [markdown]
# Nobody reacts in a few milliseconds. R BeQut's priors suit a response of about 1 to 15, and
# here they win against the data. The default priors take their scale from the data, and the
# prior predictive draws show how much room they leave.

# %%
fit = bq.lqmm(formula, sleep, iterations=100, thin=1, seed=1)
fit.prior_predictive(seed=1).stack().quantile([0.05, 0.5, 0.95]).round()

# %% [markdown]
# ## Convergence
#
# That fit was deliberately short. Its last line says so, and `extend` runs it on until every
# parameter meets our targets.

# %%
print(str(fit).split("\n\n")[-1])
fit = fit.extend(1000, target_rhat=1.01, target_ess=600, max_iterations=20_000)
fit.summary()[["estimate", "2.5%", "97.5%", "interval", "r_hat"]].round(2)

# %% alt="The three chains' draws of three parameters"
figure = fit.plot_trace(["beta[Days]", "Sigma_b[Days, Days]", "sigma"])
figure = fit.plot_rank(["beta[Days]", "Sigma_b[Days, Days]", "sigma"])

# %% [markdown]
# The three chains cover the same ground, and the answer is now the familiar one: about 251 ms,
# plus 10.5 ms for each day. (In a quantile fit the variances only tune the fit, and have no
# interval.) `fit.idata` is ArviZ's format, so any of its functions applies.

# %%
arviz_stats.summary(fit.idata, var_names="beta", kind="diagnostics")

# %% [markdown]
# ## The shape of the model
#
# Quantile residuals are standard normal when the distribution is right. The worm plot subtracts
# the diagonal of the QQ plot, so that a departure shows as a bend. We compare normal errors of
# one size with AL errors whose size is each subject's own.

# %% alt="QQ and worm plots of the two models' residuals"
longer = {"iterations": 6000, "thin": 3, "seed": 1}
fits = {
    "normal": bq.lsmm(formula, sleep, "~ 1", **longer),
    "AL, own scale": bq.lslqmm(formula, sleep, "~ 1 + (1 | Subject)", **longer),
}
figure, axes = plt.subplots(2, 2, figsize=(9, 6), sharey="col", layout="constrained")
for row, (name, one) in zip(axes, fits.items(), strict=True):
    one.plot_residuals(axes=row)
    row[0].set(title=f"QQ plot: {name}", ylabel="quantile residual")

# %%
bq.compare(fits).loc[["MMAE deciles", "WAIC", "LOOIC"]].round(3)

# %% [markdown]
# The normal model's worm leaves its band at the ends: the data have heavier tails than it allows.
# The second model's stays close to the line, and WAIC and leave-one-out prefer it too. Their
# margin is under twice its standard error, since 18 subjects are few; C_Γ's is clearer.
#
# Every fit also checks itself, and warns if a departure is both beyond chance and large. The normal
# model fails, and the t family with autocorrelation passes.

# %%
serial = bq.drm(formula, sleep, autocorrelation="Days", **longer)
print(fits["normal"].check().loc["autocorrelation", "advice"])
{name: one.check()["passes"].all().item() for name, one in (fits | {"serial t": serial}).items()}

# %% [markdown]
# ## Exercises
#
# **1.** BeQut's priors suit a response of about 1 to 15. Divide the reaction times by 100 and fit
# with them again. Do you get the familiar answer back?

# %% tags=["solution"]
fast = longer | {"engine": "numba"}
rescaled = bq.lqmm("I(Reaction / 100) ~ Days + (Days | Subject)", sleep, priors="bequt", **fast)
(100 * rescaled.summary()[["estimate", "sd"]].head(2)).round(1)

# %% [markdown] tags=["solution"]
# The means are right again. The slope's sd is larger than before, because the prior still adds
# about 0.1/18 to a variance of the slopes that is only about 0.005 in these units.

# %% [markdown]
# **2.** The second model changed two things at once: the errors' shape, and a σ for each subject.
# Fit the two models in between. Which change matters more by LOOIC?

# %% tags=["solution"]
fits["normal, own scale"] = bq.lsmm(formula, sleep, "~ 1 + (1 | Subject)", **fast)
fits["AL"] = bq.lqmm(formula, sleep, **fast)
bq.compare(fits).loc["LOOIC"].round(1)

# %% [markdown] tags=["solution"]
# Either change alone gains most of what the two gain together, since both allow for a few large
# errors. The gaps among the three richer models are smaller than their standard errors, so these
# data cannot rank them.
