"""The paper's first figure: what σ and τ do to the AL density."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from pybequt.model.families.asymmetric_laplace import AsymmetricLaplace
from pybequt.plots.style import colour, panels
from pybequt.support.arguments import described


@described
def plot_al_densities(
    sigmas: Sequence[float] = (0.5, 1, 2),
    taus: Sequence[float] = (0.2, 0.5, 0.8),
    axes: Sequence[Axes] | None = None,
) -> Figure:
    """AL densities for several σ at τ = 0.5, and for several τ at σ = 1; takes two axes.

    Parameters
    ----------
    sigmas, taus : list of float
        The scales of the left panel, and the skewnesses of the right one.

    Returns
    -------
    Figure
        The Matplotlib figure, which is not shown.
    """
    y = np.linspace(-12, 12, 601)
    curves = {
        "τ = 0.5": {f"σ = {sigma:g}": AsymmetricLaplace(0, sigma, 0.5) for sigma in sigmas},
        "σ = 1": {f"τ = {tau:g}": AsymmetricLaplace(0, 1, tau) for tau in taus},
    }
    figure, pair = panels(axes, 2, size=(4.4, 3.1))
    for ax, (title, distributions) in zip(pair, curves.items(), strict=True):
        for k, (label, distribution) in enumerate(distributions.items()):
            ax.plot(y, distribution.pdf(y), ("-", "--", "-.")[k % 3], color=colour(k), label=label)
        ax.set(title=title, xlabel="y − μ", ylabel="density", ylim=(0, None))
        ax.legend(frameon=False)
    return figure
