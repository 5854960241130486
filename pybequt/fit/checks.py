"""How a Fit is judged against its data."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pybequt.assessment import information, point_criteria, residuals
from pybequt.fit.estimates import Estimates
from pybequt.reading import Data
from pybequt.sampling.settings import check_seed
from pybequt.support.arrays import Array
from pybequt.support.docstrings import documented

CRITERIA_DRAWS = 4000


class Checks(Estimates):
    @cached_property
    def _criteria(self) -> dict[tuple[int | None, bool], tuple[dict[str, float], dict[str, Array]]]:
        """The information criteria computed so far, by their arguments."""
        return {}

    @documented
    def c_gamma(
        self,
        orders: str | float | Sequence[float] = "deciles",
        loss: str = "absolute",
        by_subject: bool = False,
        *,
        newdata: Data | None = None,
    ) -> Any:
        """The paper's C_Γ: how far the share of rows below each fitted quantile is from its order.

        Parameters
        ----------
        loss : "absolute" or "squared"
            These give the paper's MMAE and MMSE.
        by_subject : bool
            Give each subject's value in place of their mean.
        newdata : DataFrame or path, optional
            Held-out rows of fitted subjects.

        Returns
        -------
        float or Series
            The mean over subjects, or each subject's own. Smaller is better.

        Examples
        --------
        >>> 0 < fit.c_gamma("quartiles") < 0.2
        True
        """
        each = point_criteria.c_gamma_by_subject(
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

    @documented
    def criteria(self, *, loo: bool = True, draws: int | None = CRITERIA_DRAWS) -> pd.Series:
        """C_Γ (MMAE, MMSE), MSE, MAE, both DICs, WAIC and PSIS-LOO, with their penalties.

        The last three are on the deviance scale and use at most `draws` draws (None for all).

        Returns
        -------
        Series
            The value of each criterion. Smaller is better.

        Examples
        --------
        >>> "WAIC" in fit.criteria(loo=False)
        True
        """
        point = point_criteria.point_criteria(point_criteria.in_sample(self._posterior))
        return pd.Series(point | self._information(draws, loo)[0], name="value").rename_axis(
            "criterion"
        )

    @documented
    def residuals(
        self, newdata: Data | None = None, *, at_means: bool = False, seed: int | None = 0
    ) -> pd.Series:
        """Quantile residuals, standard normal if the model is right.

        Fitted rows use one posterior draw, chosen by `seed`, and held-out rows the predictive
        distribution. With `at_means`, a right model's residuals are too narrow on fitted rows.

        Parameters
        ----------
        at_means : bool
            Take the distribution at the posterior means, as C_Γ does.

        Returns
        -------
        Series
            One for each row, with its index.

        Examples
        --------
        >>> fit.residuals().shape
        (180,)
        """
        rows, values = residuals.quantile_residuals(
            self._posterior, newdata, check_seed(seed), at_means
        )
        return rows.spread_out({"residual": values})["residual"]

    @documented
    def calibration(
        self,
        orders: str | Sequence[float] = "deciles",
        *,
        newdata: Data | None = None,
        seed: int | None = 0,
    ) -> pd.DataFrame:
        """The share of rows below each fitted quantile, as a mean over subjects with its error.

        Returns
        -------
        DataFrame
            The `observed` share and its `se`, by order.
        """
        chosen = point_criteria.resolve_orders(orders)
        return residuals.calibration_curve(self._posterior, newdata, chosen, check_seed(seed))
