"""With several grouping factors: a factor's turn begins and ends at the chain's common state."""

from pybequt.engines.numba.kernels.lanes import kernel, where
from pybequt.engines.numba.kernels.likelihood import log_likelihood, set_population_inputs
from pybequt.engines.numba.kernels.measurements import predictor
from pybequt.engines.numba.kernels.standardising import absorbed_part
from pybequt.engines.numba.kernels.structures import Factor


@kernel
def begin_turn(factor: Factor) -> None:
    """What this factor's inputs do not explain of the state stays fixed, as offsets."""
    problem, link, at, work = factor.problem, factor.link, factor.points[0], factor.work
    state, pull = link.state, factor.tuning.pull
    for k in range(len(link.mapped)):
        value = 0.0
        for c in range(len(link.to_state)):
            value += link.from_state[k, c] * state[c]
        at.theta[link.mapped[k]] = value
    set_population_inputs(problem, at.theta, work)
    for batch in range(len(at.centred)):
        for k in range(len(at.root)):
            absorbed = absorbed_part(problem.effects, batch, k, at.theta)
            at.centred[batch, k] = work.inputs[k] = state[link.effects[batch, k]] + absorbed
            pull[batch, k] = link.pull[batch, k]
        for number in range(len(link.channels)):
            own = link.channels[number]
            for slot in range(own.starts[batch], own.starts[batch + 1]):
                explained = predictor(own.values[slot], own.columns, len(own.columns), work.inputs)
                own.offsets[slot] = offset = state[own.places[slot]] - explained
                for k in range(len(at.root)):
                    pull[batch, k] -= own.sensitivity[slot, k] * offset
        at.log_likelihood[batch] = log_likelihood(
            problem, batch, at.scores[batch], work, work.nothing_to_fetch
        )


@kernel
def end_turn(factor: Factor) -> None:
    problem, link, at, work = factor.problem, factor.link, factor.points[0], factor.work
    state, count = link.state, len(at.root)
    for r in range(len(link.to_state)):
        value = 0.0
        for k in range(len(work.by_coefficient)):
            value += link.to_state[r, k] * at.theta[k]
        state[r] = value
    for r in range(count):
        for c in range(count):
            link.precision[r, c] = at.precision[r, c]
    for k in range(count, len(work.inputs)):
        work.inputs[k] = at.theta[k - count]
    for batch in range(len(at.centred)):
        for k in range(count):
            work.inputs[k] = at.centred[batch, k]
            effect = work.inputs[k] - absorbed_part(problem.effects, batch, k, at.theta)
            state[link.effects[batch, k]] = where(
                problem.effects.is_subject[batch] > 0, effect, 0.0
            )
        for number in range(len(link.channels)):
            own = link.channels[number]
            for slot in range(own.starts[batch], own.starts[batch + 1]):
                explained = predictor(own.values[slot], own.columns, len(own.columns), work.inputs)
                state[own.places[slot]] = own.offsets[slot] + explained
