"""A Fit's figures and report. Matplotlib loads only when one is drawn."""

from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

from pybequt.bugs.plain import plain_code
from pybequt.errors import check_count, check_probabilities
from pybequt.fit.checks import Checks
from pybequt.fit.estimates import generator
from pybequt.fit.predictions import QUANTILES, Predictions
from pybequt.prediction import grids, survival
from pybequt.prediction.outlook import outlook
from pybequt.prediction.quantities import quantile_name
from pybequt.reading import Data
from pybequt.report.overview import overview
from pybequt.report.page import Picture, as_png, likeliest_time, write_page
from pybequt.support.docstrings import documented
from pybequt.support.files import PathLike, check_writable

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

Panels: TypeAlias = "Axes | Sequence[Axes] | None"


class Figures(Predictions, Checks):
    @documented
    def plot_trajectories(
        self,
        time: str,
        subjects: Any = None,
        *,
        quantiles: Sequence[float] | None = None,
        interval: float | None = None,
        mode: bool | None = None,
        observed: bool = True,
        points: int = 100,
        draws: int = 500,
        data: Data | None = None,
        axes: Panels = None,
    ) -> "Figure":
        """Each subject's measurements, quantile trajectories and mode; takes one axes a subject.

        With a fixed τ, the default is that quantile alone. Other columns that vary within a subject
        keep their last observed value.

        Parameters
        ----------
        mode, observed : bool
            Whether to draw the mode, and the measurements.
        points : int
            The number of times at which the curves are computed.
        data : DataFrame or path, optional
            The rows to show, if `time` is not a column of the model.

        Returns
        -------
        Figure
            The Matplotlib figure, which is not shown.

        Examples
        --------
        >>> len(fit.plot_trajectories("Days", subjects=[308, 309]).axes)
        2
        """
        from pybequt.plots.subjects import plot_trajectories

        only_own = quantiles is None and self._posterior.design.specification.tau is not None
        if quantiles is None:
            quantiles = [self._fixed_order] if self._fixed_order else [] if only_own else QUANTILES
        orders = check_probabilities("quantiles", quantiles)
        show = {"mode": not only_own if mode is None else mode, "observed": observed}
        show["own quantile"] = only_own and not orders
        points = check_count("points", points, 2)
        return plot_trajectories(
            self._posterior, time, subjects, orders, interval, show, points, draws, data, axes
        )

    @documented
    def plot_measurements(
        self, time: str, subjects: Any = None, *, data: Data | None = None, axes: Panels = None
    ) -> "Figure":
        """Each subject's measurements over time, with their empirical density beside them.

        Parameters
        ----------
        data : DataFrame or path, optional
            The rows to show, if `time` is not a column of the model.

        Returns
        -------
        Figure
            The Matplotlib figure, which is not shown.
        """
        from pybequt.plots.subjects import plot_measurements

        return plot_measurements(self._posterior.design, time, subjects, data, axes)

    @documented
    def plot_maps(
        self, time: str, subjects: Any = None, *, data: Data | None = None, axes: Panels = None
    ) -> "Figure":
        """Heat maps of the fitted density and CDF over time; takes two axes a subject.

        Parameters
        ----------
        data : DataFrame or path, optional
            The rows to show, if `time` is not a column of the model.

        Returns
        -------
        Figure
            The Matplotlib figure, which is not shown.
        """
        from pybequt.plots.subjects import plot_maps

        return plot_maps(self._posterior, time, subjects, data, axes)

    @documented
    def plot_effect(
        self, column: str, quantity: str | None = None, *, axes: Panels = None, **options: Any
    ) -> "Figure":
        """The table of `effect`, whose options it takes, with a line for each value in `given`.

        Parameters
        ----------
        **options : dict
            The keywords of `effect`.

        Returns
        -------
        Figure
            The Matplotlib figure, which is not shown.
        """
        from pybequt.plots.estimates import plot_effect, quantity_label

        quantity = quantity or (quantile_name(self._fixed_order) if self._fixed_order else "median")
        design, table = self._posterior.design, self.effect(column, quantity, **options)
        lines = [
            name
            for name in grids.given_values(design, column, options.get("given"))
            if name in table and table[name].nunique() > 1
        ]
        name = table.columns[-1].removesuffix("_upper")
        label = quantity_label(
            name, design.response_name, options.get("at"), options.get("between")
        )
        continuous = grids.is_continuous(design, column)
        return plot_effect(table, table.columns[0], name, lines, label, continuous, axes)

    @documented
    def plot_forest(self, interval: float = 0.95, *, axes: Panels = None) -> "Figure":
        """Means and intervals of the population parameters, with an axis for each kind and size.

        With a fixed τ, the coefficients have their robust intervals. Given one axes a part, it
        draws each part on one.

        Returns
        -------
        Figure
            The Matplotlib figure, which is not shown.
        """
        from pybequt.plots.estimates import plot_forest

        return plot_forest(self._intervals(interval, None), interval, axes)

    @documented
    def plot_trace(
        self, parameters: Sequence[str] | None = None, *, axes: Panels = None
    ) -> "Figure":
        """ArviZ's trace plot of parameters named as in `summary`; by default the first 36.

        Returns
        -------
        Figure
            The Matplotlib figure, which is not shown.
        """
        from pybequt.plots.estimates import plot_chains

        return plot_chains(self._posterior, "trace", parameters, axes)

    @documented
    def plot_rank(
        self, parameters: Sequence[str] | None = None, *, axes: Panels = None
    ) -> "Figure":
        """ArviZ's rank plot of parameters named as in `summary`; by default the first 36.

        Returns
        -------
        Figure
            The Matplotlib figure, which is not shown.
        """
        from pybequt.plots.estimates import plot_chains

        return plot_chains(self._posterior, "rank", parameters, axes)

    @documented
    def plot_residuals(
        self, newdata: Data | None = None, *, seed: int | None = 0, axes: Panels = None
    ) -> "Figure":
        """QQ and worm plots of the quantile residuals; takes two axes.

        Returns
        -------
        Figure
            The Matplotlib figure, which is not shown.
        """
        from pybequt.plots.checks import plot_residuals

        values = self.residuals(newdata, seed=seed).dropna().to_numpy()
        return plot_residuals(values, self._posterior.design.response_name, axes)

    @documented
    def plot_calibration(self, newdata: Data | None = None, *, axes: Panels = None) -> "Figure":
        """The share of rows below each fitted quantile, against its order.

        Returns
        -------
        Figure
            The Matplotlib figure, which is not shown.
        """
        from pybequt.plots.checks import plot_calibration

        curve = self.calibration([k / 20 for k in range(1, 20)], newdata=newdata)
        return plot_calibration(curve, self._posterior.design.response_name, axes)

    @documented
    def plot_survival(self, *, axes: Panels = None) -> "Figure":
        """A joint model's fitted survival curve, over Kaplan and Meier's.

        Returns
        -------
        Figure
            The Matplotlib figure, which is not shown.
        """
        from pybequt.plots.checks import plot_survival

        curves = survival.survival_curves(self._posterior)
        return plot_survival(*curves, str(self._posterior.design.specification.time), axes)

    @documented
    def plot_risk(
        self,
        history: Data,
        horizon: float | None = None,
        *,
        landmark: float | None = None,
        interval: float = 0.95,
        seed: int | None = 0,
        axes: Panels = None,
    ) -> "Figure":
        """One subject's marker beside its survival, or each cause's incidence; takes two axes.

        Parameters
        ----------
        history : DataFrame or path
            The subject's measurements.
        horizon : float, optional
            The last time to show; by default the end of the fitted follow-up.
        landmark : float, optional
            The time at which the subject is known to be event-free; by default its last visit.

        Returns
        -------
        Figure
            The Matplotlib figure, which is not shown.
        """
        from pybequt.plots.risk import plot_risk

        orders = [self._fixed_order] if self._fixed_order else [0.1, 0.5, 0.9]
        found = outlook(
            self._posterior, history, horizon, landmark, orders, interval, generator(seed)
        )
        return plot_risk(self._posterior.design, found, orders, interval, axes)

    @documented
    def report(self, path: PathLike, *, time: str | None = None, subjects: Any = None) -> Path:
        """Write one self-contained HTML page. `time` defaults to the likeliest time column.

        Returns
        -------
        Path
            The page.

        Examples
        --------
        >>> fit.report("fit.html").exists()
        True
        """
        target = check_writable(path)
        self._write_page(target, list(self._pictures(time, subjects)))
        return target

    def _pictures(self, time: str | None, subjects: Any) -> Iterator[Picture]:
        design, (chains, draws) = self._posterior.design, self._posterior.draws.shape
        worst = list(self._summary["ess_bulk"].sort_values().index[:6])
        makers: dict[str, tuple[str, Callable[[], Figure]]] = {}
        # With a given τ, the other quantiles and the density are only the working likelihood's.
        is_whole = design.specification.tau is None
        if (column := time or likeliest_time(design)) is not None:
            own = f"{self._fixed_order:g}-quantile" if self._fixed_order else "quantile"
            shown = "quantiles and mode" if is_whole else own
            makers["trajectories"] = (
                f"Measurements, and each subject's fitted {shown}, with 95% credible bands.",
                lambda: self.plot_trajectories(column, subjects, interval=0.95),
            )
            if is_whole:
                makers["maps"] = (
                    "The fitted density and CDF.",
                    lambda: self.plot_maps(column, subjects),
                )
        if design.survival:
            makers["survival"] = (
                "Fitted survival over the Kaplan–Meier curve.",
                self.plot_survival,
            )
        makers["forest"] = ("The population parameters, by part.", self.plot_forest)
        if is_whole:
            caption = "Quantile residuals: a right model stays mostly in the band."
            makers["residuals"] = (caption, self.plot_residuals)
            caption = "The share of measurements below each fitted quantile."
            makers["calibration"] = (caption, self.plot_calibration)
        makers["trace"] = (
            "Traces of the parameters that mix worst.",
            lambda: self.plot_trace(worst),
        )
        if chains > 1 and draws >= 50:
            makers["rank"] = (
                "Rank plots of the parameters that mix worst.",
                lambda: self.plot_rank(worst),
            )
        for name, (caption, make) in makers.items():
            yield Picture(name, caption, as_png(make()))

    def _write_page(self, path: PathLike, figures: list[Picture]) -> None:
        plain = plain_code(self._posterior.model, self._record.priors)
        robust = self.summary(robust=True) if self._quotes_robust else self._summary
        about = overview(self._posterior, self._record, robust)
        write_page(path, about, self.criteria().to_dict(), figures, plain, self.code)
