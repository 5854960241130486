"""A fitted model: the public face of the modules that answer questions about it."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from pybequt import calibration, inference_data, information, residuals, summaries
from pybequt.arrays import Array
from pybequt.errors import check_count, check_probabilities, warn
from pybequt.files import PathLike
from pybequt.limits import check_memory
from pybequt.posterior import Posterior
from pybequt.prediction import grids, predictive, quantities, survival
from pybequt.prediction.rows import encode_rows, group_if_present
from pybequt.prediction.subjects import check_subject, find_target
from pybequt.reading import Data, as_table
from pybequt.record import Record
from pybequt.settings import DEFAULTS, Options, check_seed, make_targets

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

Panels: TypeAlias = "Axes | Sequence[Axes] | None"
QUANTILES = (0.1, 0.25, 0.5, 0.75, 0.9)
CRITERIA_DRAWS = 4000


def _generator(seed: int | None) -> np.random.Generator:
    return np.random.default_rng(check_seed(seed))


class Fit:
    """What the fitting functions and `load` return. No method changes it."""

    def __init__(self, posterior: Posterior, record: Record) -> None:
        self._posterior, self._record = posterior, record
        self._criteria: dict[
            tuple[int | None, bool], tuple[dict[str, float], dict[str, Array]]
        ] = {}

    @cached_property
    def idata(self) -> xr.DataTree:
        """The draws in ArviZ's schema, on the scale of the data: a copy, yours to change."""
        return inference_data.to_tree(self._posterior).copy(deep=True)

    @property
    def code(self) -> str:
        """The BUGS code that ran."""
        return self._record.code

    @property
    def data(self) -> pd.DataFrame:
        """The rows and columns that the fit used."""
        return self._posterior.design.table.copy()

    @property
    def info(self) -> dict[str, Any]:
        """The model, its formulas, the sampling settings with the seed, and the CPU time."""
        design, record = self._posterior.design, self._record
        stated = {
            name: value for name, value in vars(design.specification).items() if value is not None
        }
        sizes = {"rows": len(design.y), "dropped": design.dropped, "subjects": len(design.subjects)}
        run = {"priors": record.priors.label, "formulation": record.formulation}
        return stated | sizes | run | vars(record.schedule) | {"cpu_seconds": record.cpu_seconds}

    @cached_property
    def _summary(self) -> pd.DataFrame:
        return summaries.summary(self._posterior)

    def summary(self, interval: float = 0.95) -> pd.DataFrame:
        """Mean, sd, equal-tailed interval, MCSE, bulk and tail ESS and R̂ of each parameter."""
        return (
            self._summary.copy()
            if interval == 0.95
            else summaries.summary(self._posterior, interval)
        )

    def ranef(self, interval: float = 0.95) -> pd.DataFrame:
        """Mean, sd and interval of the random effects, indexed by part, subject and term."""
        return summaries.ranef(self._posterior, interval)

    def __repr__(self) -> str:
        from pybequt.report.overview import as_text, overview

        return as_text(overview(self._posterior, self._record, self._summary))

    def _repr_html_(self) -> str:
        from pybequt.report.page import notebook_table

        return notebook_table(self)

    def predict(
        self,
        newdata: Data | None = None,
        quantiles: float | Sequence[float] = QUANTILES,
        *,
        subject: str | None = None,
        history: Data | None = None,
        at: Any = None,
        between: tuple[Any, Any] | None = None,
        interval: float | None = None,
        predictive: bool | None = None,
        draws: int = 1000,
        seed: int | None = 0,
    ) -> pd.DataFrame:
        """Each row's distribution: mu, sigma, tau, mode, mean, median, variance and quantiles.

        Parameters
        ----------
        newdata : DataFrame or path, optional
            The rows to predict; by default the fitted ones. Their order and index are kept.
        subject : "fitted", "typical", "population" or "history"
            Whose random effects to use: each row's fitted subject's (the default), zero, the
            whole population's, or those that `history` implies.
        history : DataFrame or path, optional
            Measurements of subjects, new or not, from which to infer their effects.
        at : number, column name or array, optional
            Adds the `density` and `cdf` at this value of the response.
        between : (low, high), optional
            Adds the `probability` of lying between them; None leaves a side open.
        interval : float, optional
            Adds credible bands at this level, as `mean_lower`, `mean_upper` and so on.
        predictive : bool, optional
            Average the distribution over the posterior, instead of taking it at the posterior
            means. The default with a `history`, which leaves the effects uncertain.
        draws, seed : int
            The posterior draws behind bands and averages, and the seed for a history.
        """
        orders = check_probabilities("quantiles", () if quantiles is None else quantiles)
        target = find_target(self._posterior, newdata, subject, history, draws, _generator(seed))
        request = quantities.make_request(target.rows, orders, at, between)
        averaged = target.kind == "history" if predictive is None else predictive
        if predictive and interval is not None and target.kind != "population":
            warn(
                "Beside their bands, the mode, variance and quantiles are those of the subject's "
                "own distribution. Those of a future measurement are in the columns predictive_…."
            )
        return quantities.predict(target, request, interval, averaged)

    def effect(
        self,
        column: str,
        quantity: str = "median",
        *,
        values: Sequence[Any] | None = None,
        given: Mapping[str, Any] | None = None,
        subject: str = "typical",
        at: float | None = None,
        between: tuple[float | None, float | None] | None = None,
        interval: float | None = 0.95,
    ) -> pd.DataFrame:
        """One column of `predict`, such as "q0.9" or "tau", over the `values` of a covariate.

        The other covariates stay at their median or commonest level, unless `given` names a
        value for them, or a list of values to cross with.
        """
        design = self._posterior.design
        grid = grids.effect_grid(design, column, values, grids.given_values(design, column, given))
        target = find_target(self._posterior, grid, subject, None, 1000, _generator(0))
        orders = quantities.order_in(quantity)
        request = replace(
            quantities.make_request(target.rows, orders, at, between), only=[quantity]
        )
        name = quantities.quantile_name(orders[0]) if orders else quantity
        quantities.check_quantity(name, request, self._posterior.design)
        table = quantities.predict(target, request, interval, predictive=False)
        chosen = table[[name, f"{name}_lower", f"{name}_upper"][: 1 if interval is None else 3]]
        grid = grid.rename(columns={taken: f"{taken} (covariate)" for taken in chosen})
        return pd.concat([grid, chosen], axis=1)

    def posterior_predictive(
        self,
        newdata: Data | None = None,
        *,
        subject: str | None = None,
        history: Data | None = None,
        draws: int = 500,
        seed: int | None = None,
    ) -> pd.DataFrame:
        """Simulated measurements, with one column for each draw; the arguments are `predict`'s.

        For the "population", each label in the grouping column is one new subject.
        """
        design, rng, count = self._posterior.design, _generator(seed), check_count("draws", draws)
        table = None if newdata is None else as_table(newdata, design.group)
        check_subject(subject)
        group = (
            group_if_present(design, table)
            if subject == "population" and table is not None
            else None
        )
        target = find_target(self._posterior, table, subject, history, count + 64, rng, (group,))
        values, index = predictive.resampled(target.draws, count), target.subject
        if target.kind == "population":
            values, index = predictive.with_new_subjects(design, values, target.rows, rng)
        return predictive.as_frame(
            target.rows, predictive.simulate_rows(values, target.rows, index, rng)
        )

    def prior_predictive(
        self, newdata: Data | None = None, *, draws: int = 500, seed: int | None = None
    ) -> pd.DataFrame:
        """Measurements simulated from the priors alone, with one column for each draw."""
        design, rng = self._posterior.design, _generator(seed)
        table = None if newdata is None else as_table(newdata, design.group)
        rows = encode_rows(
            design, table, (None if table is None else group_if_present(design, table),)
        )
        values = predictive.prior_draws(
            design, self._record.priors, check_count("draws", draws), rng
        )
        values, index = predictive.with_new_subjects(design, values, rows, rng)
        return predictive.as_frame(rows, predictive.simulate_rows(values, rows, index, rng))

    def predict_survival(
        self,
        times: float | Sequence[float],
        history: Data | None = None,
        *,
        landmark: Any = None,
        interval: float = 0.95,
        draws: int = 1000,
        seed: int | None = 0,
    ) -> pd.DataFrame:
        """A joint model's chance of surviving past `times`, indexed by subject and time.

        Given a `history` of the marker, it is conditional on those measurements and on being
        alive at the `landmark`, by default the last of them. Without one, it is each fitted
        subject's curve from time 0.
        """
        return survival.predict_survival(
            self._posterior, times, history, landmark, interval, draws, _generator(seed)
        )

    def survival_deviance(self, draws: int = 1000, seed: int | None = 0) -> float:
        """−2 Σ log of each subject's survival likelihood, averaged over b given the marker."""
        return survival.survival_deviance(self._posterior, draws, _generator(seed))

    def c_gamma(
        self,
        orders: str | float | Sequence[float] = "deciles",
        loss: str = "absolute",
        by_subject: bool = False,
        *,
        newdata: Data | None = None,
    ) -> Any:
        """The paper's C_Γ: how far the share of rows below each fitted quantile is from its order.

        `orders` is "deciles", "quartiles", "tails" or numbers; `loss` is "absolute" (MMAE) or
        "squared" (MMSE). `newdata` holds held-out rows of fitted subjects. Smaller is better.
        """
        each = calibration.c_gamma_by_subject(
            residuals.score(self._posterior, newdata), orders, loss
        )
        return each if by_subject else float(each.mean())

    def _information(
        self, draws: int | None, loo: bool
    ) -> tuple[dict[str, float], dict[str, Array]]:
        if (draws, loo) not in self._criteria:
            share = np.nan_to_num(
                self._summary["ess_bulk"].mean() / np.prod(self._posterior.draws.shape), nan=1
            )
            found = information.information_criteria(
                self._posterior, draws, float(share) if loo else None
            )
            self._criteria[draws, loo] = found
        return self._criteria[draws, loo]

    def criteria(self, *, loo: bool = True, draws: int | None = CRITERIA_DRAWS) -> pd.Series:
        """C_Γ (MMAE, MMSE), MSE, MAE, both DICs, WAIC and PSIS-LOO, with their penalties.

        The last three are on the deviance scale and use at most `draws` draws (None for all).
        """
        point = calibration.point_criteria(calibration.in_sample(self._posterior))
        return pd.Series(point | self._information(draws, loo)[0], name="value").rename_axis(
            "criterion"
        )

    def idata_with(
        self,
        *,
        log_likelihood: bool = False,
        posterior_predictive: bool = False,
        draws: int | None = None,
        seed: int | None = None,
    ) -> xr.DataTree:
        """A copy of `idata` with groups of draws × rows, cut to at most `draws` draws."""
        posterior, tree = self._posterior, inference_data.to_tree(self._posterior)
        kept, values, rows = (
            posterior.positions(draws),
            posterior.sample(draws),
            len(posterior.design.y),
        )
        shape = (posterior.draws.shape[0], len(kept), rows)
        needed = 10.0 * float(np.prod(shape)) * (log_likelihood + posterior_predictive)
        check_memory(needed, "An array of all draws and rows", "Pass a smaller draws=.")
        for name in {"posterior", "posterior_effects"} & set(tree.children):
            tree[name] = xr.DataTree(tree[name].to_dataset().sel(draw=kept))
        tree, arrays = tree.copy(deep=True), {}
        if log_likelihood:
            arrays["log_likelihood"] = np.empty((shape[0] * shape[1], rows))
            for piece, pointwise in information.log_likelihood_pieces(posterior, values):
                arrays["log_likelihood"][:, piece] = pointwise
        if posterior_predictive:
            fitted = encode_rows(posterior.design, None)
            arrays["posterior_predictive"] = predictive.simulate_rows(
                values, fitted, posterior.design.subject, _generator(seed)
            )
        coords = {"chain": np.arange(shape[0]), "draw": kept, "row": np.arange(rows)}
        for name, array in arrays.items():
            tree[name] = xr.DataTree(
                xr.Dataset({"y": (tuple(coords), array.reshape(shape))}, coords)
            )
        return tree

    def residuals(
        self, newdata: Data | None = None, *, at_means: bool = False, seed: int | None = 0
    ) -> pd.Series:
        """Quantile residuals, standard normal if the model is right.

        Fitted rows use one posterior draw, chosen by `seed`, and held-out rows the predictive
        distribution. With `at_means`, a right model's residuals are too narrow on fitted rows.
        """
        rows, values = residuals.quantile_residuals(
            self._posterior, newdata, check_seed(seed), at_means
        )
        return rows.spread_out({"residual": values})["residual"]

    def calibration(
        self,
        orders: str | Sequence[float] = "deciles",
        *,
        newdata: Data | None = None,
        seed: int | None = 0,
    ) -> pd.DataFrame:
        """The share of rows below each fitted quantile, as a mean over subjects with its error."""
        chosen = calibration.resolve_orders(orders)
        return residuals.calibration_curve(self._posterior, newdata, chosen, check_seed(seed))

    def plot_trajectories(
        self,
        time: str,
        subjects: Any = None,
        *,
        quantiles: Sequence[float] = QUANTILES,
        interval: float | None = None,
        mode: bool = True,
        observed: bool = True,
        points: int = 100,
        draws: int = 500,
        data: Data | None = None,
        axes: Panels = None,
    ) -> "Figure":
        """Each subject's measurements, quantile trajectories and mode; takes one axes a subject.

        Other columns that vary within a subject keep their last observed value. `interval` adds
        credible bands, and `data` supplies the rows if `time` is not a column of the model.
        """
        from pybequt.plots.subjects import plot_trajectories

        orders, show = (
            check_probabilities("quantiles", quantiles),
            {"mode": mode, "observed": observed},
        )
        points = check_count("points", points, 2)
        return plot_trajectories(
            self._posterior, time, subjects, orders, interval, show, points, draws, data, axes
        )

    def plot_measurements(
        self, time: str, subjects: Any = None, *, data: Data | None = None, axes: Panels = None
    ) -> "Figure":
        """Each subject's measurements over time, with their empirical density beside them."""
        from pybequt.plots.subjects import plot_measurements

        return plot_measurements(self._posterior.design, time, subjects, data, axes)

    def plot_maps(
        self, time: str, subjects: Any = None, *, data: Data | None = None, axes: Panels = None
    ) -> "Figure":
        """Heat maps of the fitted density and CDF over time; takes two axes a subject."""
        from pybequt.plots.subjects import plot_maps

        return plot_maps(self._posterior, time, subjects, data, axes)

    def plot_effect(
        self, column: str, quantity: str = "median", *, axes: Panels = None, **options: Any
    ) -> "Figure":
        """The table of `effect`, whose options it takes, with a line for each value in `given`."""
        from pybequt.plots.estimates import plot_effect, quantity_label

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

    def plot_forest(self, interval: float = 0.95, *, axes: Panels = None) -> "Figure":
        """Means and intervals of the population parameters; takes one axes a part."""
        from pybequt.plots.estimates import plot_forest

        return plot_forest(self._posterior, interval, axes)

    def plot_trace(
        self, parameters: Sequence[str] | None = None, *, axes: Panels = None
    ) -> "Figure":
        """ArviZ's trace plot of parameters named as in `summary`; by default the first 36."""
        from pybequt.plots.estimates import plot_chains

        return plot_chains(self._posterior, "trace", parameters, axes)

    def plot_rank(
        self, parameters: Sequence[str] | None = None, *, axes: Panels = None
    ) -> "Figure":
        """ArviZ's rank plot of parameters named as in `summary`; by default the first 36."""
        from pybequt.plots.estimates import plot_chains

        return plot_chains(self._posterior, "rank", parameters, axes)

    def plot_residuals(
        self, newdata: Data | None = None, *, seed: int | None = 0, axes: Panels = None
    ) -> "Figure":
        """QQ and worm plots of the quantile residuals; takes two axes."""
        from pybequt.plots.checks import plot_residuals

        values = self.residuals(newdata, seed=seed).dropna().to_numpy()
        return plot_residuals(values, self._posterior.design.response_name, axes)

    def plot_calibration(self, newdata: Data | None = None, *, axes: Panels = None) -> "Figure":
        """The share of rows below each fitted quantile, against its order."""
        from pybequt.plots.checks import plot_calibration

        curve = self.calibration([k / 20 for k in range(1, 20)], newdata=newdata)
        return plot_calibration(curve, self._posterior.design.response_name, axes)

    def plot_survival(self, *, axes: Panels = None) -> "Figure":
        """A joint model's fitted survival curve, over Kaplan and Meier's."""
        from pybequt.plots.checks import plot_survival

        return plot_survival(self._posterior, axes)

    def report(self, path: PathLike, *, time: str | None = None, subjects: Any = None) -> Path:
        """Write one self-contained HTML page. `time` defaults to the likeliest time column."""
        from pybequt.report.page import write_report

        return write_report(self, path, time, subjects)

    def save(self, path: PathLike) -> Path:
        """Write the fit, with the rows it was fitted to, as one netCDF file for `load` or ArviZ."""
        from pybequt.storage import write_fit

        return write_fit(self._posterior, self._record, path)

    def extend(
        self,
        iterations: int,
        *,
        target_rhat: float | None = None,
        target_ess: float | None = None,
        max_iterations: int | None = None,
        checkpoint: PathLike | None = None,
        cores: int | None = None,
        progress: bool = True,
    ) -> "Fit":
        """A longer fit: each chain goes on for `iterations` more, and then up to any targets.

        `max_iterations` caps the whole length, this fit's included.
        """
        from pybequt.sampling import continue_sampling

        schedule = self._record.schedule
        more = check_count("iterations", iterations, schedule.thin) // schedule.thin * schedule.thin
        schedule = replace(schedule, iterations=schedule.iterations + more)
        stated: Options = {
            "target_rhat": target_rhat,
            "target_ess": target_ess,
            "max_iterations": max_iterations,
        }
        stated |= {"checkpoint": checkpoint, "cores": cores, "progress": progress}
        options = DEFAULTS | stated
        targets = make_targets(options, schedule.iterations)
        return type(self)(
            *continue_sampling(self._posterior, self._record, schedule, targets, options)
        )


def load(path: PathLike) -> Fit:
    """Open a file written by `Fit.save`. Nothing in the file is run as code."""
    from pybequt.storage import read_fit

    return Fit(*read_fit(path))
