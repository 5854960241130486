"""The log-likelihood of a batch's event times under the Weibull hazard, and its gradient."""

import math

from pybequt.engines.numba.kernels.buffers import Buffer
from pybequt.engines.numba.kernels.elementary import exp
from pybequt.engines.numba.kernels.lanes import Lanes, kernel, same
from pybequt.engines.numba.kernels.measurements import add_score, predictor
from pybequt.engines.numba.kernels.structures import LOCATION, Events, Rows


@kernel
def set_node_weights(events: Events, shape: float, out: Buffer) -> None:
    """Those of `model.hazard.node_weights`, and beneath them their derivatives by log shape."""
    nodes, rule = events.rule[0], events.rule
    for k in range(len(nodes)):
        out[0, k] = shape * rule[1, k] * nodes[k] ** (shape - 1)
        out[1, k] = out[0, k] * (1 + shape * math.log(nodes[k]))
    for order in range(2):
        missed_mass = 0.0 if order else 1.0
        missed_moment = shape / (shape + 1) ** (order + 1.0)
        for k in range(len(nodes)):
            missed_mass -= out[order, k]
            missed_moment -= out[order, k] * nodes[k]
        for k in range(len(nodes)):
            out[order, k] += rule[2, k] * missed_mass + rule[3, k] * missed_moment


@kernel
def log_likelihood(
    events: Events, rows: Rows, batch: int, inputs: Buffer, weights: Buffer, scores: Buffer
) -> Lanes:
    """Up to a constant. It adds to `scores`."""
    own, marker, last = events.values[batch], events.marker[batch], len(inputs) - 1
    columns, width = rows.columns[LOCATION], rows.widths[LOCATION]
    association, event = events.first + events.covariates, own[events.covariates + 1]
    of_time = exp(inputs[last]) * own[events.covariates]
    baseline, cumulative = of_time, same(0.0)
    for k in range(events.covariates):
        baseline += own[k] * inputs[events.first + k]
    if events.is_shared:
        for k in range(len(marker)):
            baseline += inputs[association + k] * predictor(marker[k], columns, width, inputs)
        at_end, cumulative = baseline, exp(baseline)
        for k in range(len(marker)):
            residual = event - cumulative
            scores[association + k] += residual * predictor(marker[k], columns, width, inputs)
            add_score(marker[k], columns, width, residual * inputs[association + k], scores)
    else:
        value = predictor(marker[0], columns, width, inputs)
        at_end = baseline + inputs[association] * value
        scores[association] += event * value
        add_score(marker[0], columns, width, event * inputs[association], scores)
        for k in range(1, len(marker)):
            value = predictor(marker[k], columns, width, inputs)
            risk = exp(baseline + inputs[association] * value)
            share = weights[0, k - 1] * risk
            cumulative += share
            scores[association] -= share * value
            scores[last] -= weights[1, k - 1] * risk
            add_score(marker[k], columns, width, -share * inputs[association], scores)
    for k in range(events.covariates):
        scores[events.first + k] += (event - cumulative) * own[k]
    scores[last] += event + (event - cumulative) * of_time
    return event * (inputs[last] + at_end) - cumulative
