"""Cross-validation of the measurements' distribution, by refitting."""

import functools

import numpy as np
import pandas as pd

from pybequt.assessment.held_out import CDF_AT_MEANS, deal_folds, figures_of, score_rows
from pybequt.fit.refits import score_folds
from pybequt.posterior.posterior import Posterior
from pybequt.priors.resolved import ResolvedPriors
from pybequt.sampling.settings import Options, make_schedule


class CrossValidation(pd.DataFrame):  # type: ignore[misc]
    """Each row's scores when it was held out. Printing it shows their `summary` first."""

    _metadata = ["_figures"]  # noqa: RUF012 (pandas reads this list)

    def summary(self) -> pd.DataFrame:
        """The shares below each quantile, the check loss, the log density and C_Γ.

        Returns
        -------
        DataFrame
            Each figure for the `held out` rows, beside the same for the `fitted` ones.
        """
        return self._figures.copy()

    def __repr__(self) -> str:
        return f"{self._figures.to_string(float_format='{:.4g}'.format)}\n\n{super().__repr__()}"

    def _repr_html_(self) -> str:
        return f"{self._figures.to_html(float_format='{:.4g}'.format)}{super()._repr_html_() or ''}"


def cross_validate(
    posterior: Posterior,
    priors: ResolvedPriors,
    leave: str,
    count: int,
    orders: list[float],
    options: Options,
) -> CrossValidation:
    design, rng = posterior.design, np.random.default_rng(make_schedule(options).seed)
    fold, score = (
        deal_folds(design, leave, count, rng),
        functools.partial(score_rows, orders=orders),
    )
    by_fold = score_folds(design, priors, fold, score, options, rng)
    held_out = pd.concat(by_fold).iloc[np.argsort(np.argsort(fold, kind="stable"))]
    result = CrossValidation(held_out.drop(columns=CDF_AT_MEANS))
    result.insert(0, "fold", fold)
    both = {"held out": held_out, "fitted": score(posterior, design.table)}
    result._figures = pd.DataFrame({n: figures_of(own, design, orders) for n, own in both.items()})
    return result
