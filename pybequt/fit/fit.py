"""A fitted model: the public face of the modules that answer questions about it."""

import functools
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from pybequt.assessment import accuracy
from pybequt.assessment.held_out import deal_folds
from pybequt.engines.choice import choose_engine
from pybequt.errors import PyBeQutError, check_probabilities
from pybequt.fit.cross_validation import CrossValidation, cross_validate
from pybequt.fit.figures import Figures
from pybequt.fit.predictions import QUANTILES
from pybequt.fit.refits import score_folds
from pybequt.posterior.storage import read_fit, write_fit
from pybequt.reading import Data
from pybequt.sampling.sampler import sample_on
from pybequt.sampling.settings import DEFAULTS, Options, make_schedule
from pybequt.support.docstrings import documented
from pybequt.support.files import PathLike


class Fit(Figures):
    """What the fitting functions and `load` return. No method changes it.

    Print it for the model, its priors and its estimates. `idata` holds the draws, `data` the rows
    that were fitted, `info` the settings and `code` the BUGS code.
    """

    @documented
    def save(self, path: PathLike) -> Path:
        """Write the fit, with the rows it was fitted to, as one netCDF file for `load` or ArviZ.

        Returns
        -------
        Path
            The file. It holds the data, so guard it as you do them.

        Examples
        --------
        >>> bq.load(fit.save("fit.nc")).info == fit.info
        True
        """
        return write_fit(self._posterior, self._record, path)

    @documented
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
        engine: str = "auto",
    ) -> "Fit":
        """A longer fit: each chain goes on from its last draw, and then up to any targets.

        Parameters
        ----------
        iterations : int
            How many more iterations each chain runs.
        engine : "auto", "jags" or "numba"
            By default the fit's own. Either can go on from the other's draws.

        Returns
        -------
        Fit
            A new fit with this one's draws and the new ones.

        Examples
        --------
        >>> fit.extend(100, progress=False).info["iterations"] - fit.info["iterations"]
        100
        """
        stated: Options = {"target_rhat": target_rhat, "target_ess": target_ess}
        stated |= {"max_iterations": max_iterations, "checkpoint": checkpoint}
        stated |= {"cores": cores, "progress": progress, "engine": engine}
        return type(self)(*sample_on(self._posterior, self._record, iterations, DEFAULTS | stated))

    @documented
    def cross_validate(
        self,
        leave: str = "rows",
        folds: int = 5,
        seed: int | None = 0,
        *,
        quantiles: float | Sequence[float] | None = None,
        iterations: int | None = None,
        engine: str = "auto",
        cores: int | None = None,
        progress: bool = True,
    ) -> CrossValidation:
        """Refit without each fold in turn, and score the rows that were left out.

        Parameters
        ----------
        leave : "rows" or "subjects"
            Judge the prediction of another row of a known subject, or of a new subject. Subjects
            nested in another factor are left out by its levels.
        folds : int
            The number of refits.
        quantiles : float or list, optional
            The orders to check; by default those of `predict`, and a fixed τ.
        iterations : int, optional
            The length of each refit's chains; by default this fit's.
        engine : "auto", "jags" or "numba"
            By default this fit's own.
        cores : int, optional
            How many refits run at once. It does not change the result.

        Returns
        -------
        DataFrame
            On the index of `data`: each row's `fold`, its predictive `cdf` and `log_density`, and
            its quantiles as `predict` gives them. Its `summary()` sets what they come to beside
            the same for the fitted rows.

        Examples
        --------
        >>> checked = fit.cross_validate(folds=2, cores=1, progress=False)
        >>> list(checked.summary())
        ['held out', 'fitted']
        """
        usual = sorted({*QUANTILES, self._fixed_order or 0.5})
        if not (
            orders := check_probabilities("quantiles", usual if quantiles is None else quantiles)
        ):
            raise PyBeQutError("quantiles is empty; give at least one order between 0 and 1.")
        options = self._refit_options(seed, iterations, engine, cores, progress)
        return cross_validate(self._posterior, self._record.priors, leave, folds, orders, options)

    @documented
    def survival_accuracy(
        self,
        landmark: float,
        horizon: float,
        newdata: Data | None = None,
        *,
        folds: int = 5,
        seed: int | None = 0,
        iterations: int | None = None,
        cores: int | None = None,
        progress: bool = True,
    ) -> pd.DataFrame:
        """A joint model's time-dependent AUC and Brier score, weighted for censoring.

        Each subject at risk at the landmark gets its chance of an event by the horizon, from its
        measurements up to the landmark.

        Parameters
        ----------
        landmark, horizon : float
            The time at which predictions are made, and the later time that they look to.
        newdata : DataFrame or path, optional
            New subjects' measurements and outcomes. Without them, the fitted subjects are
            predicted by cross-validation.
        folds : int
            The number of refits, without `newdata`.
        iterations : int, optional
            The length of each refit's chains; by default this fit's.
        cores : int, optional
            How many refits run at once. It does not change the result.

        Returns
        -------
        DataFrame
            By cause: the `auc`, the `brier` score, the `null_brier` of giving everybody one risk,
            and how many subjects were `at_risk`, had the `events`, or were `censored` in between.
        """
        design, window = self._posterior.design, accuracy.check_window(landmark, horizon)
        options = self._refit_options(seed, iterations, "auto", cores, progress)
        seed = make_schedule(options).seed
        score = functools.partial(
            accuracy.predicted_risks, landmark=window[0], horizon=window[1], seed=seed
        )
        if newdata is not None:
            return accuracy.accuracy_table(design, score(self._posterior, newdata), *window)
        if not len(accuracy.rows_at_risk(design, None, window[0])):
            return accuracy.accuracy_table(design, pd.DataFrame(), *window)
        rng = np.random.default_rng(seed)
        fold = deal_folds(design, "subjects", folds, rng)
        risks = score_folds(design, self._record.priors, fold, score, options, rng)
        return accuracy.accuracy_table(
            design, pd.concat([own for own in risks if len(own)]), *window
        )

    def _refit_options(
        self,
        seed: int | None,
        iterations: int | None,
        engine: str,
        cores: int | None,
        progress: bool,
    ) -> Options:
        record = self._record
        stated = vars(record.schedule) | {"seed": seed, "cores": cores, "progress": progress}
        stated["engine"] = choose_engine(engine, record.engine).name
        if stated["engine"] == record.engine:
            stated["formulation"] = record.formulation
        if iterations is not None:
            stated |= {"iterations": iterations, "burnin": None}
        return DEFAULTS | stated  # type: ignore[return-value]


@documented
def load(path: PathLike) -> Fit:
    """Open a file written by `Fit.save`. Nothing in the file is run as code.

    Returns
    -------
    Fit
        The fit as it was saved.

    Examples
    --------
    >>> bq.load(fit.save("fit.nc")).info["model"]
    'lqmm'
    """
    return Fit(*read_fit(path))
