# %% [markdown]
# # From LQMM to ALDRM
#
# What does each of the paper's models add to the one before? All three use the asymmetric
# Laplace (AL) distribution: two exponential tails that meet at the mode μ. The scale σ stretches
# both, and τ is the share of the probability below the mode.

# %% alt="AL densities for several scales and skewnesses"
import matplotlib.pyplot as plt
import numpy as np

import pybequt as bq

figure = bq.plot_al_densities()

# %% [markdown]
# So μ is also the τ-quantile, which is why fixing τ turns an AL model into quantile regression.
#
# ## The LQMM: one σ and one τ for everyone
#
# We simulate subjects who differ in all three parameters, and read the simplest model in BUGS
# code. It is written as in the paper: given an exponential `W`, an AL variable is normal.

# %%
data = bq.simulate(n=30, m=50, seed=3)
formula = "y ~ time + I(time^2) + (time + I(time^2) | id)"
scale, skewness = "~ time + (time | id)", "~ 0 + (time | id)"
readable = {"plain": True, "priors": "bequt"}

print(bq.bugs_program("lqmm", formula, data, **readable).code)

# %% [markdown]
# ## The LSLQMM and the ALDRM
#
# The LSLQMM replaces the single `sigma` by a regression for `log(sigma[j])`, with its own random
# effects `u`. The ALDRM does the same for `logit(tau[j])`, with the effects `a`. Only the loop
# over the rows is shown; the priors repeat the location's.

# %%
code = bq.bugs_program("aldrm", formula, data, scale=scale, skewness=skewness, **readable).code
print(code[code.index("  for (j") : code.index("  # The location")])

# %% [markdown]
# By default pybequt runs another formulation of the same posterior, which is far faster and far
# less readable. Here are the three models, for the two subjects whose spread differs most.

# %% alt="The three models' quantiles for two subjects"
short = {"iterations": 1200, "thin": 2, "seed": 1}
fits = {
    "LQMM": bq.lqmm(formula, data, **short),
    "LSLQMM": bq.lslqmm(formula, data, scale, **short),
    "ALDRM": bq.aldrm(formula, data, scale, skewness, **short),
}
spread = fits["ALDRM"].predict(predictive=False)["variance"].groupby(data["id"]).median()

figure, axes = plt.subplots(2, 3, figsize=(11, 6), sharey="row", layout="constrained")
for column, (name, fit) in zip(axes.T, fits.items(), strict=True):
    subjects = [spread.idxmin(), spread.idxmax()]
    fit.plot_trajectories("time", subjects, quantiles=[0.1, 0.5, 0.9], axes=column)
    column[0].get_legend().remove()
    for ax in column:
        ax.set_title(f"{name}, {ax.get_title()}")
legend = figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside right", frameon=False)

# %% [markdown]
# With τ given, the first two fits estimate the median alone, so we asked for the other quantiles
# by name: they are the AL's. The LQMM gives both subjects nearly the same band, too wide for one
# and too narrow for the other. The LSLQMM fits each width, but must spend it equally on both sides.
# The ALDRM puts it on the side where the points are. C_Γ measures this: it is the average gap
# between a quantile's order and the share of a subject's points below it.

# %%
{name: round(fit.c_gamma("deciles"), 3) for name, fit in fits.items()}

# %% [markdown]
# ## Exercises
#
# **1.** Check the mixture in the BUGS code. Draw W and then y as the LQMM does, with μ = 0, σ = 1
# and τ = 0.2. Compare the quantiles of y with those of `bq.AsymmetricLaplace`.

# %% tags=["solution"]
rng, tau = np.random.default_rng(1), 0.2
c1, c2 = (1 - 2 * tau) / (tau * (1 - tau)), 2 / (tau * (1 - tau))
W = rng.exponential(size=1_000_000)
y = rng.normal(c1 * W, np.sqrt(c2 * W))

orders = [0.05, 0.2, 0.5, 0.95]
print(np.quantile(y, orders).round(2))
print(bq.AsymmetricLaplace(0, 1, tau).quantile(orders).round(2))

# %% [markdown] tags=["solution"]
# They agree, and the 0.2-quantile is μ.

# %% [markdown]
# **2.** On the fitted rows, C_Γ has no penalty for flexibility. Fit the three models to every
# second row, and compute it on the others. Does the ALDRM still win?

# %% tags=["solution"]
fitted, held_out = data[::2], data[1::2]
fast = short | {"engine": "numba", "iterations": 8000, "target_rhat": 1.01}
halves = {
    "LQMM": bq.lqmm(formula, fitted, **fast),
    "LSLQMM": bq.lslqmm(formula, fitted, scale, **fast),
    "ALDRM": bq.aldrm(formula, fitted, scale, skewness, **fast),
}
{name: round(fit.c_gamma("deciles", newdata=held_out), 3) for name, fit in halves.items()}

# %% [markdown] tags=["solution"]
# No: it ties with the LSLQMM, and both beat the LQMM. All three look worse here, mostly because a
# share among 25 new rows is noisy: even the true quantiles would score about 0.07. A difference of
# 0.001 or 0.002 is well within that noise, and it takes many more held-out rows to tell the two
# richer models apart.
