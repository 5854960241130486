"""All the terms of a batch's log-likelihood, at the inputs in the scratch space."""

import math

from pybequt.engines.numba.kernels import events, measurements
from pybequt.engines.numba.kernels.buffers import Buffer
from pybequt.engines.numba.kernels.lanes import Lanes, inlined, kernel, same
from pybequt.engines.numba.kernels.measurements import add_score, predictor
from pybequt.engines.numba.kernels.structures import Nested, Problem, Scratch


@kernel
def set_population_inputs(problem: Problem, theta: Buffer, work: Scratch) -> None:
    count, hazard = len(work.factor), problem.events
    for k in range(count, len(work.inputs)):
        work.inputs[k] = theta[k - count]
    for cause in range(hazard.causes):
        last = hazard.first + (cause + 1) * (len(work.inputs) - hazard.first) // hazard.causes - 1
        events.set_node_weights(hazard, math.exp(theta[last - count]), work.node_weights[cause])


@kernel
def _nested_log_prior(nested: Nested, batch: int, scores: Buffer, work: Scratch) -> Lanes:
    """Effects that give way to the inputs are functions of them, so their prior counts as data."""
    result, effects, channels = same(0.0), work.terms[0], nested.channels
    for slot in range(channels[0].starts[batch], channels[0].starts[batch + 1]):
        for r in range(len(channels)):
            own = channels[r]
            moved = predictor(own.values[slot], own.columns, len(own.columns), work.inputs)
            effects[r] = own.offsets[slot] + moved
        for r in range(len(channels)):
            own, pull = channels[r], same(0.0)
            for c in range(len(channels)):
                pull -= nested.precision[own.effect, channels[c].effect] * effects[c]
            result += 0.5 * pull * effects[r]
            add_score(own.values[slot], own.columns, len(own.columns), pull, scores)
    return result


@inlined
def log_likelihood(
    problem: Problem, batch: int, scores: Buffer, work: Scratch, to_fetch: Buffer
) -> Lanes:
    """Up to a constant. It overwrites `scores` with its gradient by the inputs."""
    result = measurements.log_likelihood(problem.rows, batch, work.inputs, scores, to_fetch)
    if problem.events.causes:
        result += events.log_likelihood(problem.events, batch, scores, work)
    for k in range(len(problem.nested)):
        result += _nested_log_prior(problem.nested[k], batch, scores, work)
    return result
