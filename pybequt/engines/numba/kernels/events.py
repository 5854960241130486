"""The log-likelihood of a batch's event times and its gradient."""

import math

from pybequt.engines.numba.kernels.buffers import Buffer
from pybequt.engines.numba.kernels.elementary import exp
from pybequt.engines.numba.kernels.lanes import Lanes, kernel, same, where
from pybequt.engines.numba.kernels.structures import Events, Scratch


@kernel
def set_node_weights(events: Events, shape: float, out: Buffer) -> None:
    """Those of `model.hazard.node_weights`, and beneath them their derivatives by log shape."""
    nodes, rule = events.rule[0], events.rule
    for k in range(len(nodes)):
        out[0, k] = shape * rule[1, k] * nodes[k] ** (shape - 1)
        out[1, k] = out[0, k] * (1 + shape * math.log(nodes[k]))
    if shape > 4:
        return
    for order in range(2):
        missed_mass = 0.0 if order else 1.0
        missed_moment = shape / (shape + 1) ** (order + 1.0)
        for k in range(len(nodes)):
            missed_mass -= out[order, k]
            missed_moment -= out[order, k] * nodes[k]
        for k in range(len(nodes)):
            out[order, k] += rule[2, k] * missed_mass + rule[3, k] * missed_moment


@kernel
def log_likelihood(events: Events, batch: int, scores: Buffer, work: Scratch) -> Lanes:
    """Up to a constant, at the inputs in `work`. It adds to `scores`.

    The first time is the exit, where an event adds its log hazard, and the others are the nodes.
    """
    own, times, inputs, layout = (
        events.values[batch],
        events.times[batch],
        work.inputs,
        events.features,
    )
    event, count = own[events.covariates], len(layout)
    stride, result = (len(inputs) - events.first) // events.causes, same(0.0)
    # Each feature's value and the derivative by it; each cause's constants and its summed shares.
    features, pulls = work.terms[0], work.terms[1]
    constants, shapes, sds, totals = (
        work.by_cause[0],
        work.by_cause[1],
        work.by_cause[2],
        work.by_cause[3],
    )
    for cause in range(events.causes):
        first, constant = events.first + cause * stride, same(0.0)
        for k in range(events.covariates):
            constant += own[k] * inputs[first + k]
        constants[cause], totals[cause] = constant, 0.0
        shapes[cause] = exp(inputs[first + stride - 1])
        if events.bends:
            sds[cause] = exp(inputs[first + stride - 2])
    for t in range(len(times)):
        row = times[t]
        for f in range(count):
            if t == 0 or layout[f, 2]:
                value = same(0.0)
                for k in range(layout[f, 1]):
                    value += row[layout[f, 0] + k] * inputs[events.columns[f, k]]
                features[f], pulls[f] = value, 0.0
        for cause in range(events.causes):
            association = events.first + cause * stride + events.covariates
            log_shape, of_time = events.first + (cause + 1) * stride - 1, shapes[cause] * row[0]
            log_risk, bend = constants[cause] + of_time, same(0.0)
            for f in range(count):
                log_risk += inputs[association + f] * features[f]
            if events.bends:
                for k in range(events.bends):
                    bend += row[1 + k] * inputs[association + count + k]
                log_risk += sds[cause] * bend
            # `share` is the derivative by the log hazard here, and `direct` that by the weight.
            if t == 0:
                share = direct = where(abs(event - (cause + 1)) < 0.5, 1.0, 0.0)
                result += share * (log_risk + inputs[log_shape])
            else:
                risk, late = exp(log_risk), shapes[cause] * own[events.covariates + t]
                share = -risk * where(late > 0, late, work.node_weights[cause, 0, t - 1])
                direct = -risk * where(late > 0, late, work.node_weights[cause, 1, t - 1])
                result += share
            totals[cause] += share
            scores[log_shape] += direct + share * of_time
            for f in range(count):
                scores[association + f] += share * features[f]
                pulls[f] += share * inputs[association + f]
            if events.bends:
                share *= sds[cause]
                scores[log_shape - 1] += share * bend
                for k in range(events.bends):
                    scores[association + count + k] += share * row[1 + k]
        for f in range(count):
            for k in range(layout[f, 1] if layout[f, 2] or t + 1 == len(times) else 0):
                scores[events.columns[f, k]] += row[layout[f, 0] + k] * pulls[f]
    for cause in range(events.causes):
        for k in range(events.covariates):
            scores[events.first + cause * stride + k] += totals[cause] * own[k]
    return result
