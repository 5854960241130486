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
# `(week10 | cow)` gives each cow its own level and trend; `week10` counts tens of weeks.

# %%
fit = bq.aldrm(
    "protein ~ week10 + diet + (week10 | cow)",
    milk,
    scale="~ week10 + (1 | cow)",
    skewness="~ week10 + (1 | cow)",
    iterations=5000,
    target_rhat=1.01,
    thin=2,
    seed=1,
)
print(fit)

# %% [markdown]
# Read the last line first: it says whether the chains were long enough. Then the three parts:
#
# - **Location.** Cows on lupins give about 0.2 points less protein than cows on barley.
# - **Scale.** `xi[week10]` is negative: on the log scale, σ shrinks as the weeks pass.
# - **Skewness.** `alpha` runs from negative to positive. Early on τ < 0.5, so the odd weeks are
#   high ones; late in lactation τ > 0.5, and they are low ones.
#
# Quantile trajectories show all three at once.

# %% alt="Fitted quantiles of milk protein over time, for three cows"
figure = fit.plot_trajectories("week10", subjects=[1, 27, 40])

# %% [markdown]
# The dashed mode starts low in the fan of quantiles and ends high in it. A model with symmetric
# errors could not draw that. The fit can also answer in plain terms: how likely is a week below
# 3% protein, for a cow that we have not met?

# %% alt="The chance of under 3% protein over time, on two diets"
figure = fit.plot_effect(
    "week10",
    "probability",
    between=(None, 3.0),
    given={"diet": ["barley", "lupins"]},
    subject="population",
)

# %% [markdown]
# A poor week is about twice as likely on lupins, or more. On both diets the risk doubles late in
# lactation, although the mode hardly moves: the cows drift apart, and the odd weeks turn low.
# `fit.report("milk.html")` puts the table, checks and figures on one page.
#
# ## Exercises
#
# **1.** For the typical cow on barley, what are τ and the gap between the mean and the mode in week
# 1, and in week 19?

# %% tags=["solution"]
rows = milk.head(2).assign(diet="barley", week10=[0.1, 1.9])
typical = fit.predict(rows, subject="typical")
typical.assign(week=[1, 19], gap=typical["mean"] - typical["mode"])[["week", "tau", "gap"]].round(2)

# %% [markdown] tags=["solution"]
# Early on τ is below 0.5, and the long upper tail pulls the mean above the mode. By week 19 both
# have reversed.

# %% [markdown]
# **2.** Does diet change the spread as well? Add it to the scale's formula. `engine="numba"`
# samples the same posterior much sooner.

# %% tags=["solution"]
wider = bq.aldrm(
    "protein ~ week10 + diet + (week10 | cow)",
    milk,
    scale="~ week10 + diet + (1 | cow)",
    skewness="~ week10 + (1 | cow)",
    iterations=5000,
    thin=2,
    engine="numba",
    seed=1,
)
wider.summary().filter(like="xi[diet", axis=0)[["mean", "2.5%", "97.5%"]].round(2)

# %% [markdown] tags=["solution"]
# Both intervals hold 0, so the data do not show it. They do allow a σ that is up to a third larger
# than on barley, since exp(0.28) is 1.32.
