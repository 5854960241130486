"""Linear predictors, for many draws of the parameters at once."""

import numpy as np

from pybequt.design import Matrices
from pybequt.specification import SYMBOLS
from pybequt.support.arrays import Array, Values


def draw_count(values: Values) -> int:
    return len(next(iter(values.values())))


def take(rows: dict[str, Matrices], chosen: slice | Array) -> dict[str, Matrices]:
    return {name: matrices[chosen] for name, matrices in rows.items()}


def predictors(values: Values, rows: dict[str, Matrices], subject: Array | None) -> Values:
    """Each part's linear predictor, as draws × rows; without subjects, the effects are zero."""
    result = {}
    for name, matrices in rows.items():
        coefficients, effects, _ = SYMBOLS[name]
        predictor = np.tile(matrices.offset, (draw_count(values), 1))
        if matrices.fixed.shape[1]:
            predictor += values[coefficients] @ matrices.fixed.T
        if subject is not None:
            for k, column in enumerate(matrices.random.T):
                predictor += values[effects][:, subject, k] * column
        result[name] = predictor
    return result


def risk(values: Values, covariates: Array, marker: Matrices | None) -> Array:
    """A joint model's log relative hazard, as draws × subjects × the times of `marker`."""
    n, association = len(covariates), values["association"]
    baseline = (values["gamma"] @ covariates.T)[..., None]
    if marker is None:
        return np.asarray(baseline + values["b"] @ association[..., None])
    subject = np.repeat(np.arange(n), len(marker.offset) // n)
    current = predictors(values, {"location": marker}, subject)["location"]
    return np.asarray(baseline + (association * current).reshape(len(current), n, -1))
