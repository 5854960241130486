"""The fits of one model at several quantile orders."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pybequt.errors import PyBeQutError, check_known, order_text, warn
from pybequt.fit.estimates import intervals_to_quote
from pybequt.fit.figures import Panels
from pybequt.fit.fit import Fit
from pybequt.prediction.quantities import quantile_name
from pybequt.reading import Data

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class QuantileFits(dict[float, Fit]):
    """A dict of fits by order, which also puts their results side by side."""

    def __missing__(self, order: float) -> Fit:
        """0.3 finds the 0.30000000000000004 of a range."""
        for fitted_order, fit in self.items():
            if isinstance(order, float) and order_text(fitted_order) == order_text(order):
                return fit
        raise KeyError(order)

    def summary(self, interval: float = 0.95, *, robust: bool = False) -> pd.DataFrame:
        """The summaries of all the fits, as one table.

        Parameters
        ----------
        interval : float
            The level of equal-tailed credible intervals, such as 0.95.
        robust : bool
            Add sandwich errors and intervals for the coefficients: `robust_sd`, `robust_2.5%` and
            `robust_97.5%`. With a fixed τ, these are the ones to quote.

        Returns
        -------
        DataFrame
            Indexed by `tau` and `parameter`.
        """
        tables = {
            float(order_text(p)): fit.summary(interval, robust=robust) for p, fit in self.items()
        }
        return pd.concat(tables, names=["tau"])

    def predict(self, newdata: Data | None = None, **options: Any) -> pd.DataFrame:
        """Each fit's own quantile. A warning counts the rows in which the quantiles cross.

        Parameters
        ----------
        newdata : DataFrame or path, optional
            Other rows than the fitted ones. Their order and index are kept.
        **options : dict
            `subject`, `history`, `interval`, `predictive`, `draws` and `seed`, as in `Fit.predict`.

        Returns
        -------
        DataFrame
            A column such as `q0.9` for each order, from the lowest, and any bands. Its
            ``attrs["crossings"]`` is the number of rows in which they are out of order.
        """
        if taken := {"quantiles", "at", "between"} & set(options):
            raise PyBeQutError(f"Each fit gives its own quantile, so leave out {min(taken)}.")
        names = [quantile_name(order) for order in sorted(self)]
        tables = []
        for order, name in zip(sorted(self), names, strict=True):
            predicted = self[order].predict(newdata, order, **options)
            wanted = (name, f"{name}_lower", f"{name}_upper", f"predictive_{name}")
            tables.append(predicted[[column for column in wanted if column in predicted]])
        table = pd.concat(tables, axis=1)
        crossings = int((np.diff(table[names].to_numpy(), axis=1) < 0).any(axis=1).sum())
        table.attrs["crossings"] = crossings
        if crossings:
            warn(
                f"The fitted quantiles cross in {crossings} of {len(table)} rows, since each order "
                "is fitted on its own. Those of one aldrm or lsmm never cross."
            )
        return table

    def plot_coefficients(
        self,
        parameters: Sequence[str] | None = None,
        interval: float = 0.95,
        *,
        robust: bool | None = None,
        axes: Panels = None,
    ) -> "Figure":
        """Each coefficient against τ, with its band; takes one axes a coefficient.

        Parameters
        ----------
        parameters : list of str, optional
            Names as in `summary`; by default the coefficients of the location.
        interval : float
            The level of equal-tailed credible intervals, such as 0.95.
        robust : bool, optional
            Whether the bands are the robust intervals. They are, except for a joint model.
        axes : Axes or list of Axes, optional
            Matplotlib axes to draw on, in place of new ones.

        Returns
        -------
        Figure
            The Matplotlib figure, which is not shown.
        """
        from pybequt.plots.estimates import plot_coefficients

        tables = {
            order: intervals_to_quote(self[order], interval, robust) for order in sorted(self)
        }
        known = list(next(iter(tables.values())).index)
        chosen = [parameters] if isinstance(parameters, str) else parameters
        chosen = chosen or [name for name in known if name.startswith("beta[")] or known
        check_known("parameter", chosen, known)
        return plot_coefficients(pd.concat(tables), list(chosen), interval, axes)
