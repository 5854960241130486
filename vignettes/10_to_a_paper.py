# %% [markdown]
# # From a file to a paper
#
# A fit takes seconds. A paper needs more: a test of the treatment, its effect with an interval, a
# table, a figure and a paragraph of methods. This page makes each of them for the three diets of
# the milk data (Diggle, Liang and Zeger 1994).

# %%
import tempfile
import textwrap
from pathlib import Path

import matplotlib.pyplot as plt

import pybequt as bq

milk = bq.read_table(Path(bq.datasets.__file__).with_name("milk.csv"))
paper = Path(tempfile.mkdtemp())

formula = "protein ~ ns(week10, 5) + diet + (1 | cow)"
settings = {"autocorrelation": "week10", "iterations": 10_000, "target_rhat": 1.01, "seed": 1}
fits = {
    "Diet in the centre": bq.drm(formula, milk, "~ week10 + (1 | cow)", **settings),
    "Diet in the spread too": bq.drm(formula, milk, "~ week10 + diet + (1 | cow)", **settings),
}
print(str(bq.compare(fits)).split("\n\n")[0])

# %% [markdown]
# The comparison cannot tell them apart, so we take the simpler model. It passes its checks.
#
# ## Does diet matter, and by how much?

# %%
fit = fits["Diet in the centre"]
print(fit.check()["passes"].all())
fit.term_tests().round(4)

# %% [markdown]
# A test says whether, and a contrast how much. Each diet is set against the first, barley. The
# second contrast asks what a farmer would: the risk of a week under 3% protein, for any cow of the
# herd, averaged over the weeks in the data.

# %%
fit.contrast("diet").round(3)

# %%
poor_week = {"between": (None, 3), "subject": "population", "average": True}
fit.contrast("diet", "probability", ratio=True, **poor_week).round(2)

# %% [markdown]
# ## The table
#
# It is a data frame of text, with `to_latex`, `to_html`, `to_markdown` and `to_excel`.

# %%
table = bq.coefficient_table(fits)
table.to_latex(paper / "table.tex")
print(table.to_string())

# %% [markdown]
# ## The figure
#
# One column of a journal is about 3.5 inches wide.

# %% alt="The median protein over the weeks on each diet, with credible bands"
with plt.rc_context({"font.size": 8}):
    figure, ax = plt.subplots(figsize=(3.5, 2.8), dpi=150, layout="constrained")
    fit.plot_effect("week10", given={"diet": ["barley", "lupins"]}, axes=ax)
    ax.set_xticks([0.5, 1, 1.5], [5, 10, 15])
    ax.set(xlabel="Weeks after calving", ylabel="Median protein (%)")
    figure.savefig(paper / "figure.pdf")

# %% [markdown]
# ## The methods
#
# The paragraph states what was fitted, and is a draft: put it in your own words.

# %%
print(*(textwrap.fill(line, 95) for line in fit.methods().splitlines()), sep="\n")

# %% [markdown]
# [The command line](../docs/answers.md#from-the-command-line) gives the same table, figure and
# paragraph.
#
# ## Exercises
#
# **1.** What share of the variance lies between cows, in week 2 and in week 18?

# %% tags=["solution"]
for week10 in (0.2, 1.8):
    print(fit.icc({"week10": week10, "diet": "barley"}).round(2))

# %% [markdown] tags=["solution"]
# The share is small, and grows as the spread within a cow shrinks. Much of what looks like a good
# cow is a good run of weeks, which the model counts as autocorrelation.

# %% [markdown]
# **2.** Do the priors matter for the effect of lupins?

# %% tags=["solution"]
fit.prior_sensitivity().filter(regex="diet|nu$|ar_", axis=0).round(2)

# %% [markdown] tags=["solution"]
# Not for the diets, whose sensitivity to the prior is below 0.05. It does matter for `nu`:
# these tails are nearly normal, and the data cannot say how nearly.
