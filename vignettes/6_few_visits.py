# %% [markdown]
# # A cohort with few visits
#
# The paper's patients were measured some 200 times each. A cohort study is the opposite: thousands
# of people, seen up to four times. What can so few visits say about spread and skewness, and which
# engine should do the sampling?
#
# We simulate the systolic blood pressure of 2,000 people, so that we know the right answer. Some
# leave after each visit. People with diabetes vary more, and everybody's odd values are high ones.

# %%
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import pybequt as bq

rng = np.random.default_rng(1)
people = pd.DataFrame({"id": range(2000), "diabetes": rng.binomial(1, 0.3, 2000)})
visits = people.loc[people.index.repeat(rng.choice([1, 2, 3, 4], 2000, p=[0.1, 0.2, 0.3, 0.4]))]
visits = visits.assign(year=2 * visits.groupby("id").cumcount()).reset_index(drop=True)

formula = "sbp ~ year + diabetes + (1 | id)"
parts = {"scale": "~ diabetes + (1 | id)", "skewness": "~ 1"}
truth = {
    "beta": [125, 0.8, 5],
    "Sigma_b": [[120]],
    "xi": [1, 0.3],
    "Sigma_u": [[0.1]],
    "alpha": [-0.6],
}
cohort = bq.simulate("aldrm", formula, visits, truth, **parts, seed=1)
cohort.groupby("id").size().value_counts().sort_index().rename_axis("visits")

# %% [markdown]
# ## The population is well known
#
# No one person shows a distribution, but 2,000 people together do. Those seen only once stay in the
# fit, since they still say something about the level.

# %%
short = {"iterations": 2000, "thin": 2, "seed": 1}
fit = bq.aldrm(formula, cohort, **parts, engine="numba", target_rhat=1.01, **short)

table = fit.summary()[["estimate", "2.5%", "97.5%", "r_hat"]]
table.insert(0, "true", np.concatenate([np.ravel(values) for values in truth.values()]))
table.round(2)

# %% [markdown]
# The fit finds that diabetes multiplies σ by about exp(0.3) = 1.35, that the long tail is the upper
# one (`alpha` is negative), and even that people differ in their spread (`Sigma_u`). The interval
# of `beta[year]` just misses its true value, as one in twenty will.
#
# ## One person is not
#
# How much do a person's own visits tell us about that person? We compare the posterior variance of
# each random effect with its variance in the population. The share that has gone is the effect's
# reliability.

# %%
variances = {"location": "Sigma_b[Intercept, Intercept]", "scale": "Sigma_u[Intercept, Intercept]"}
effects, counts = fit.ranef(), cohort.groupby("id").size().rename("visits")
reliability = pd.DataFrame(
    {
        part: 1 - effects.loc[part, "sd"].droplevel("term") ** 2 / table.loc[name, "estimate"]
        for part, name in variances.items()
    }
)
reliability.groupby(counts).mean().round(2)

# %% [markdown]
# A few visits fix a person's level quite well, and say little about that person's spread. So do not
# rank people by their fitted σ. A prediction for one of them keeps the uncertainty about the
# person's effects in its answer.
#
# ## Which engine?
#
# JAGS runs BUGS code, which you can read and take elsewhere. The compiled engine runs a sampler
# that was written for these models. They sample the same posterior, as we can see on the first 150
# people. (`engine="auto"` means JAGS wherever PyJAGS is installed.)

# %%
few = cohort[cohort["id"] < 150]
fits = [bq.aldrm(formula, few, **parts, engine=name, **short) for name in ("auto", "numba")]
summaries = {own.info["engine"]: own.summary() for own in fits}
pd.concat(summaries, axis=1).loc[:, (slice(None), ["estimate", "sd"])].round(2)

# %%
for own in fits:
    draws = own.summary()["ess_bulk"].min()
    seconds = own.info["cpu_seconds"]
    print(f"{own.info['engine']}: {draws:.0f} effective draws in {seconds:.1f} CPU seconds")

# %% [markdown]
# Judge a sampler by the effective draws of its slowest parameter for each second, and not by its
# iterations. Take JAGS to study or to replicate BeQut's code on data of the paper's kind. Take
# `engine="numba"` for hundreds of subjects or more, for few visits, and whenever you need many
# fits.
#
# ## Exercises
#
# **1.** For those who came four times, plot the fitted standard deviation against that of their own
# four readings. Which varies more, and why?

# %% tags=["solution"] alt="Each person's fitted standard deviation against that of the readings"
fitted = cohort.assign(fitted=np.sqrt(fit.predict(predictive=False)["variance"])).groupby("id")
spread = fitted.agg(own=("sbp", "std"), fitted=("fitted", "first"), diabetes=("diabetes", "first"))

figure, ax = plt.subplots(figsize=(6, 3.6), layout="constrained")
for diabetes, own in spread[counts == 4].groupby("diabetes"):
    ax.scatter(own["own"], own["fitted"], s=6, label="diabetes" if diabetes else "no diabetes")
ax.axline((10, 10), slope=1, color="grey", label="equal")
ax.set(xlabel="sd of the four readings", ylabel="fitted sd")
legend = ax.legend(frameon=False)

# %% [markdown] tags=["solution"]
# The readings' own sd varies far more, and most of that is chance. The model knows this, and
# shrinks each person's sd towards the usual one of people with, or without, diabetes.

# %% [markdown]
# **2.** Leave out the last visit of everybody who came three times or more, and fit again. How many
# of those visits lie between their 5% and 95% quantiles, as given and at the posterior means?

# %% tags=["solution"]
last = cohort[cohort["id"].map(counts) >= 3].groupby("id").tail(1)
earlier = bq.aldrm(formula, cohort.drop(last.index), **parts, engine="numba", **short)
for predictive in (True, False):
    limits = earlier.predict(last, quantiles=[0.05, 0.95], predictive=predictive)
    inside = last["sbp"].between(limits["q0.05"], limits["q0.95"]).mean()
    print(f"predictive={predictive}: {inside:.2f}")

# %% [markdown] tags=["solution"]
# Only the predictive limits hold the 90% that they promise. The others treat a level that was
# estimated from two or three visits as if it were known.
