# %% [markdown]
# # Several quantiles, with honest intervals
#
# Does a covariate act on the high values as it does on the low ones? Quantile regression answers
# with one fit for each order τ. Its AL likelihood is only a device for locating the quantile, so
# the posterior's own intervals can be much too narrow. So these fits give robust ones.
#
# We begin with Engel's 235 households (Koenker and Bassett 1982), and their spending on food.

# %%
import numpy as np
import pandas as pd
import statsmodels.formula.api as smf

import pybequt as bq

short = {"iterations": 2000, "thin": 1, "engine": "numba", "seed": 1, "progress": False}
engel = bq.datasets.engel()
fits = bq.lqm("foodexp ~ income", engel, tau=[0.1, 0.25, 0.5, 0.75, 0.9], **short)

columns = ["estimate", "sd", "2.5%", "97.5%", "interval"]
fits.summary().xs("beta[income]", level="parameter")[columns].round(3)

# %% alt="The intercept and the slope of income against the order of the quantile"
figure = fits.plot_coefficients()

# %% [markdown]
# Each further unit of income adds about 0.4 to the low quantiles of spending and 0.7 to the high
# ones: richer households differ more. The `sd` is a sandwich estimate, which does not assume that
# the errors follow an AL.
#
# Some of these fits fail a check: households that stand next to each other in the table are alike,
# as they would be if they were listed place by place.

# %%
print(fits[0.5].check().loc["autocorrelation", "advice"])

# %% [markdown]
# The table names no such groups, so no fit can allow for them. If it did, we would pass their
# column as `cluster=`.
#
# ## Which interval is right?
#
# A 95% interval should hold the true value in 95% of data sets, and a simulation can check that. We
# give 100 subjects 10 visits each, with normal errors. Every quantile then has the slope 1.
# At τ = 0.9, how often does the robust interval hold it, and how often the posterior's own?


# %%
def normal_cohort(seed):
    rng = np.random.default_rng(seed)
    subject, time = np.repeat(np.arange(100), 10), np.tile(np.linspace(0, 1, 10), 100)
    y = time + rng.normal(size=100)[subject] + rng.normal(size=1000)
    return pd.DataFrame({"id": subject, "time": time, "y": y})


one_chain = short | {"chains": 1, "iterations": 1000}
slopes = pd.DataFrame(
    bq.lqmm("y ~ time + (1 | id)", normal_cohort(seed), tau=0.9, **one_chain)
    .summary(robust=True)
    .loc["beta[time]"]
    for seed in range(100)
)
print("posterior:", ((slopes["2.5%"] < 1) & (slopes["97.5%"] > 1)).mean())
print("robust:", ((slopes["robust_2.5%"] < 1) & (slopes["robust_97.5%"] > 1)).mean())

# %% [markdown]
# With 100 data sets, these shares are good to about 0.06. The posterior's interval misses far too
# often, and the robust one does not.
#
# ## Repeated measurements
#
# In the Mayo Clinic trial (Murtaugh et al. 1994), serum albumin falls as the liver fails. With a
# random intercept, each fit describes a quantile of one patient's own measurements, and not of all
# patients'. The robust intervals treat the patients as the independent units.

# %%
pbc = bq.datasets.pbc()
albumin = bq.lqmm("albumin ~ year + drug + (1 | id)", pbc, tau=[0.1, 0.5, 0.9], **short)
albumin.summary().query("parameter in ['beta[year]', 'beta[drug]']")[columns].round(3)

# %% [markdown]
# Albumin falls at much the same rate at all three orders, and the drug shows no effect at any.
#
# The patients have only six visits on average. A patient's fitted line then hugs that patient's own
# extreme values, so `predict` shifts it outwards. Cross-validation shows both lines:

# %%
held_out = albumin[0.9].cross_validate(quantiles=0.9, cores=1, progress=False)
held_out.summary().loc[["share below", "share below, predictive"]].round(2)

# %% [markdown]
# New measurements fall below the fitted line less than 90% of the time. They do keep that rate
# below the predictive one, which is what `predict` and the figures give.
#
# ## Exercises
#
# **1.** Classical quantile regression minimises the check loss, and needs no likelihood. Fit
# Engel's data with statsmodels, and compare its slopes, and their spread over bootstrap samples,
# with ours.

# %% tags=["solution"]
classical = {tau: smf.quantreg("foodexp ~ income", engel).fit(q=tau) for tau in fits}
slopes = fits.summary(robust=True).xs("beta[income]", level="parameter")[
    ["estimate", "sd", "robust_sd"]
]
slopes["classical"] = [own.params["income"] for own in classical.values()]
bootstrap = [engel.sample(frac=1, replace=True, random_state=seed) for seed in range(50)]
slopes["bootstrap_sd"] = [
    np.std([smf.quantreg("foodexp ~ income", own).fit(q=tau).params["income"] for own in bootstrap])
    for tau in fits
]
slopes.round(3)

# %% [markdown] tags=["solution"]
# The slopes agree. The bootstrap's spread is two to three times the posterior's `sd`, and close to
# `robust_sd`, except that at τ = 0.1 the robust one is more cautious.

# %% [markdown]
# **2.** Each order is fitted on its own, so nothing keeps the lines apart. Do Engel's five lines
# cross at an income of 1, 10 or 40? The incomes in the data run from 3.8 to 50.

# %% tags=["solution"]
incomes = pd.DataFrame({"income": [1, 10, 40]}, index=[1, 10, 40])
print(pd.DataFrame({tau: fit.predict(incomes)["mu"] for tau, fit in fits.items()}).round(2))
fits.predict(incomes).round(2)

# %% [markdown] tags=["solution"]
# They cross at 1, far below the poorest household, and `fits.predict` sorts them there. Straight
# lines with different slopes must cross somewhere, so do not extrapolate them. The quantiles of an
# ALDRM come from one distribution and never cross.
