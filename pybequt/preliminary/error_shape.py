"""Rough values of ν and of the autocorrelation, given the preliminary fit's predictors.

The warm-up alone would take long to reach a nugget near 0, whose logit lies far out.
"""

import numpy as np
import scipy

from pybequt.model import censoring
from pybequt.model.dependence import dependence_of
from pybequt.model.model import Model
from pybequt.model.predictors import with_constants
from pybequt.preliminary.approximation import Approximation
from pybequt.support.arrays import Array, Values

_MOST_ROWS = 20_000
_STEP = 1e-4
_REACH = 15.0
# The search tries the corners, where a matrix of partial correlations nearer 1 would be singular.
_REACH_OF_CORRELATIONS = 3.0


def _log_prior(model: Model, vectors: Array) -> Array:
    total = np.zeros(len(vectors))
    for parameter in model.auxiliary.of_errors:
        entries = vectors[:, model.auxiliary.places[parameter.name][0]]
        if parameter.gamma_prior:
            shape, rate = parameter.gamma_prior
            total += (shape * entries - rate * np.exp(entries)).sum(axis=1)
        else:
            total += scipy.stats.logistic.logpdf(entries).sum(axis=1)
    return total


def fit_error_shape(model: Model, current: Approximation) -> Values:
    """The mode of the measurements' auxiliary parameters, on their unconstrained scale.

    All rows' log σ may shift with them. That shift is left for the later scoring steps to find.
    """
    layout = model.auxiliary
    size = layout.n_of_measurements
    if not size:
        return {}
    response = current.workspace.response[:_MOST_ROWS]
    linear = {part: values[:_MOST_ROWS] for part, values in current.predictors().items()}
    families = current.workspace.parts["location"].rows[:_MOST_ROWS].families
    start = np.append(layout.to_vector(current.workspace.auxiliary)[:size], 0)

    def loss(entries: Array) -> tuple[float, Array]:
        """With its gradient, from the same pass at a few neighbouring points."""
        points = entries + _STEP * np.eye(size + 2, size + 1, k=-1)
        vectors = np.pad(points[:, :-1], [(0, 0), (0, layout.size - size)])
        values = layout.to_values(vectors)
        shape = (len(vectors), len(response))
        at = with_constants(
            {n: np.broadcast_to(v, shape) for n, v in linear.items()}, values, families
        )
        at["scale"] = at["scale"] + points[:, -1:]
        marginal = model.family.at(at)
        by_row = censoring.log_likelihood(marginal, response)
        by_row += dependence_of(response).log_ratio(marginal, values)
        losses = -by_row.sum(axis=1) - _log_prior(model, vectors)
        return losses[0], (losses[1:] - losses[0]) / _STEP

    reach = np.full(len(start), _REACH)
    reach[layout.places_of_correlations] = _REACH_OF_CORRELATIONS
    bounds = np.column_stack([start - reach, start + reach])
    options = {"maxfun": 40, "ftol": 0.01 / len(response)}
    best = scipy.optimize.minimize(
        loss, start, jac=True, method="L-BFGS-B", bounds=bounds, options=options
    )
    return layout.of_measurements((best.x if np.isfinite(best.fun) else start)[:-1])
