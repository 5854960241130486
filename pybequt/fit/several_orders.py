"""The fits of one model at several quantile orders."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pybequt.errors import PyBeQutError, nearest, order_text, warn
from pybequt.fit.figures import Panels
from pybequt.fit.fit import Fit
from pybequt.prediction.quantities import quantile_name
from pybequt.reading import Data
from pybequt.support.docstrings import documented

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class QuantileFits(dict[float, Fit]):
    """A dict of fits by order, which also puts their results side by side."""

    def __missing__(self, order: float) -> Fit:
        """0.3 finds the 0.30000000000000004 of a range."""
        for own, fit in self.items():
            if isinstance(order, float) and order_text(own) == order_text(order):
                return fit
        raise KeyError(order)

    @documented
    def summary(self, interval: float = 0.95, *, robust: bool = False) -> pd.DataFrame:
        """The summaries of all the fits, as one table.

        Returns
        -------
        DataFrame
            Indexed by `tau` and `parameter`.
        """
        tables = {
            float(order_text(p)): fit.summary(interval, robust=robust) for p, fit in self.items()
        }
        return pd.concat(tables, names=["tau"])

    @documented
    def predict(self, newdata: Data | None = None, **options: Any) -> pd.DataFrame:
        """Each fit's own quantile. A warning counts the rows in which the quantiles cross.

        Parameters
        ----------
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
        names, tables = [quantile_name(order) for order in sorted(self)], []
        for order, name in zip(sorted(self), names, strict=True):
            own = self[order].predict(newdata, order, **options)
            wanted = (name, f"{name}_lower", f"{name}_upper", f"predictive_{name}")
            tables.append(own[[column for column in wanted if column in own]])
        table = pd.concat(tables, axis=1)
        crossings = int((np.diff(table[names].to_numpy(), axis=1) < 0).any(axis=1).sum())
        table.attrs["crossings"] = crossings
        if crossings:
            warn(
                f"The fitted quantiles cross in {crossings} of {len(table)} rows, since each order "
                "is fitted on its own. Those of one aldrm or lsmm never cross."
            )
        return table

    @documented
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
        robust : bool, optional
            Whether the bands are the robust intervals. They are, except for a joint model.

        Returns
        -------
        Figure
            The Matplotlib figure, which is not shown.
        """
        from pybequt.plots.estimates import plot_coefficients

        tables = {order: self[order]._intervals(interval, robust) for order in sorted(self)}
        known = list(next(iter(tables.values())).index)
        chosen = [parameters] if isinstance(parameters, str) else parameters
        chosen = chosen or [name for name in known if name.startswith("beta[")] or known
        for name in (name for name in chosen if name not in known):
            raise PyBeQutError(f"There is no parameter {name!r}. {nearest(name, known)}")
        return plot_coefficients(pd.concat(tables), list(chosen), interval, axes)
