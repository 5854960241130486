"""Cross-validation by refitting, with the folds in processes of their own."""

import contextlib
import os
import warnings
from collections.abc import Generator
from concurrent.futures import BrokenExecutor, as_completed
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from tqdm import tqdm

from pybequt.assessment.held_out import deal_folds, figures_of, score_rows, without_rows
from pybequt.design import Design
from pybequt.errors import (
    ConvergenceWarning,
    PyBeQutError,
    PyBeQutWarning,
    SamplingError,
    named,
    warn,
)
from pybequt.model.model import build_model
from pybequt.posterior.posterior import Posterior
from pybequt.priors.resolved import ResolvedPriors
from pybequt.sampling.sampler import sample_model
from pybequt.sampling.settings import Options, check_cores, make_schedule
from pybequt.support.parent import end_with

# Held-out scores average over many rows, so they need less of a chain than an interval does.
_RHAT_LIMIT = 1.05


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


class _Fold(NamedTuple):
    number: int
    training: Design
    held_out: pd.DataFrame
    priors: ResolvedPriors
    options: Options
    orders: list[float]


_Outcome = tuple[int, pd.DataFrame, float]


def _refit(fold: _Fold) -> _Outcome:
    """The fold's number, its held-out scores and its worst R̂."""
    with _naming(fold.number):
        sampled = sample_model(build_model(fold.training), fold.priors, fold.options, None)
        scores = score_rows(sampled.posterior, fold.held_out, fold.orders)
    return fold.number, scores, float(sampled.summary["r_hat"].max())


@contextlib.contextmanager
def _naming(fold: int) -> Generator[None, None, None]:
    """The whole fit has given its warnings already; an error says which fold it is of."""
    try:
        with warnings.catch_warnings(action="ignore", category=PyBeQutWarning):
            yield
    except PyBeQutError as error:
        raise type(error)(f"Without the rows of fold {fold}: {error}") from None


def _outcomes(folds: list[_Fold], cores: int) -> Generator[_Outcome, None, None]:
    if cores == 1:
        yield from map(_refit, folds)
        return
    from loky import ProcessPoolExecutor

    pool = ProcessPoolExecutor(
        min(cores, len(folds)), initializer=end_with, initargs=(os.getpid(),)
    )
    futures = [pool.submit(_refit, fold) for fold in folds]
    try:
        yield from (future.result() for future in as_completed(futures))
    except BrokenExecutor:
        raise SamplingError(
            f"A fold's process was killed. If memory ran out, lower {named('cores')}."
        ) from None
    finally:
        pool.shutdown(kill_workers=not all(future.done() for future in futures))


def cross_validate(
    posterior: Posterior,
    priors: ResolvedPriors,
    leave: str,
    count: int,
    orders: list[float],
    options: Options,
) -> CrossValidation:
    design, cores = posterior.design, check_cores(options["cores"])
    rng = np.random.default_rng(make_schedule(options).seed)
    fold, folds = deal_folds(design, leave, count, rng), []
    for number in range(int(count)):
        own: Any = {
            "seed": int(rng.integers(2**62)),
            "cores": max(1, cores // int(count)),
            "progress": False,
        }
        with _naming(number):
            training = without_rows(design, fold == number)
        folds.append(
            _Fold(number, training, design.table[fold == number], priors, options | own, orders)
        )
    fitted = score_rows(posterior, design.table, orders)
    values, worst = np.empty(fitted.shape), []
    with contextlib.closing(_outcomes(folds, cores)) as outcomes:
        for number, scores, rhat in tqdm(
            outcomes, "Folds", len(folds), disable=not options["progress"]
        ):
            values[fold == number] = scores
            worst.append(rhat)
    if unconverged := [rhat for rhat in worst if not rhat <= _RHAT_LIMIT]:
        warn(
            f"{len(unconverged)} of {len(folds)} refits have not converged (R-hat up to "
            f"{max(unconverged):.2f}). Raise {named('iterations')}.",
            ConvergenceWarning,
        )
    result = CrossValidation(values, design.table.index, fitted.columns)
    result.insert(0, "fold", fold)
    both = {"held out": result, "fitted": fitted}
    result._figures = pd.DataFrame({n: figures_of(own, design, orders) for n, own in both.items()})
    return result
