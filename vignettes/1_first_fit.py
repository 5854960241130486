# %% [markdown]
# # A first fit
#
# Seventy-nine cows ate one of three diets, and the protein in their milk was measured weekly
# after calving (Diggle, Liang and Zeger 1994). Does diet change the protein? And is the usual
# week all there is to say, or do the spread and the odd weeks change over time too?

# %%
import pybequt as bq

milk = bq.datasets.milk()
milk.head(3)

# %% [markdown]
# An ALDRM has a formula for each of three things: the most likely value (the location), the
# spread around it (the scale), and the side to which the odd values fall (the skewness).
# `week10` counts tens of weeks. Protein falls for three weeks and then levels off, so the location
# gets a curve, the natural spline `ns`. `(week10 | cow)` gives each cow its own level and trend.

# %%
formula = "protein ~ ns(week10, 5) + diet + (week10 | cow)"
scale = skewness = "~ week10 + (1 | cow)"
# Without `engine`, JAGS samples the same posterior, and takes some minutes.
settings = {"engine": "numba", "iterations": 10_000, "thin": 2, "target_rhat": 1.01, "seed": 1}

fit = bq.aldrm(formula, milk, scale, skewness, **settings)
print(fit)

# %% [markdown]
# Read the last line first: it says whether the chains were long enough. Some checks fail, so the
# coefficients have robust intervals; we come back to that below. Then the three parts:
#
# - **Location.** Cows on lupins give about 0.2 points less protein than cows on barley.
# - **Scale.** `xi[week10]` is negative: on the log scale, σ shrinks as the weeks pass.
# - **Skewness.** The intervals of both `alpha` hold 0, which is τ = 0.5. As far as these data
#   tell, odd weeks are as often high as low, early and late.
#
# Quantile trajectories show all three at once.

# %% alt="Fitted quantiles of milk protein over time, for three cows"
figure = fit.plot_trajectories("week10", subjects=[1, 27, 40])

# %% [markdown]
# The fan of quantiles narrows a little, and the dashed mode stays near its middle. The fit can
# also answer in plain terms: how likely is a week below 3% protein, for a cow that we have not met?

# %% alt="The chance of under 3% protein over time, on two diets"
figure = fit.plot_effect(
    "week10",
    "probability",
    between=(None, 3.0),
    given={"diet": ["barley", "lupins"]},
    subject="population",
)

# %% [markdown]
# A poor week is about twice as likely on lupins, or more. On both diets the risk is highest at the
# end of lactation, when the cows have drifted apart. `fit.report("milk.html")` puts the table,
# checks and figures on one page.
#
# ## The checks that failed
#
# A cow's good week tends to follow a good week, and the tails are lighter than the AL's. The ALDRM
# allows for neither. The remedy that the fit names keeps its three formulas, with the t family and
# autocorrelation:

# %%
remedied = bq.drm(formula, milk, scale, skewness, autocorrelation="week10", **settings)
print(remedied.check()["passes"].to_dict())
remedied.summary().filter(regex="diet|xi|alpha", axis=0)[["estimate", "2.5%", "97.5%"]].round(2)

# %% [markdown]
# It passes, and here the three conclusions stand. [With longer series](9_intensive_data.md) they
# often do not.
#
# ## Exercises
#
# **1.** Replace the curve by a straight line. What happens to the skewness?

# %% tags=["solution"]
straight = bq.aldrm("protein ~ week10 + diet + (week10 | cow)", milk, scale, skewness, **settings)
print(straight.check().loc["trend", "advice"])
straight.summary().filter(like="alpha", axis=0)[["estimate", "2.5%", "97.5%"]].round(2)

# %% [markdown] tags=["solution"]
# It now seems to change clearly over time, and that is an artefact. The line passes below the first
# weeks' values, and the model can only call them a long upper tail. **The scale and the skewness
# take up whatever the location misses**, so read them only once the location follows the data.

# %% [markdown]
# **2.** Does diet change the spread as well? Add it to the scale's formula.

# %% tags=["solution"]
wider = bq.aldrm(formula, milk, "~ week10 + diet + (1 | cow)", skewness, **settings)
wider.summary().filter(like="xi[diet", axis=0)[["estimate", "2.5%", "97.5%"]].round(2)

# %% [markdown] tags=["solution"]
# Both intervals reach down to 0, so the data do not show it clearly. They do allow a σ that is up
# to 30% larger than on barley, since exp(0.27) is 1.31.
