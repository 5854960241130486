"""With several grouping factors: fit each one's Gaussians, and how nested effects give way to it.

In a factor's turn, the effects nested in it move by as much as a normal approximation says that
they would. That takes their regression out of the factor's columns, so the factor moves almost as
if they were integrated out. All of this shapes proposals only.
"""

import numpy as np

from pybequt.engines.numba.links import CommonState, Key
from pybequt.model import censoring
from pybequt.model.families.family import Pairs
from pybequt.support.arrays import Array, products_by_level
from pybequt.support.nested_effects import RandomColumns, regress_on_effects


def fit_factors(common: CommonState, moments: Array, precisions: list[Array]) -> bool:
    """To the state's mean and variance and to each factor's Σ⁻¹. False if they are not finite."""
    (mean, variance), first = moments, common.coordinates[0]
    design, linear = first.model.design, {name: mean[own] for name, own in common.of_rows.items()}
    covariances = {(name, name): variance[own] for name, own in common.of_rows.items()}
    covariances["location", "skewness"] = np.zeros(len(design.y))
    information = censoring.smoothed_scores(
        first.model.family, design.y / first.unit, design.side, linear, covariances
    ).information
    if not all(np.isfinite(own).all() for own in (*information.values(), *precisions)):
        return False
    information |= {(b, a): own for (a, b), own in information.items()}
    for number in range(len(common.walkers)):
        _fit_factor(common, number, mean, information, precisions)
    return True


def _columns(
    common: CommonState, number: int, information: Pairs, precisions: list[Array]
) -> dict[Key, tuple[Array, Array]]:
    """For each part's rows and each nested effect: the inputs that it takes, and their columns."""
    own, found = common.coordinates[number], dict[Key, tuple[Array, Array]]()
    order = own.workspace.order
    for name, part in own.workspace.parts.items():
        nested, keys = [], []
        for k, other in enumerate(common.coordinates):
            theirs = other.workspace.parts[name]
            if theirs.has_covariance and (k, theirs.effects.start) in common.items[number]:
                rows = np.argsort(other.workspace.order)[order]
                precision = precisions[k][theirs.effects, theirs.effects]
                nested.append(
                    RandomColumns(theirs.rows.random[rows], other.subject[rows], precision)
                )
                keys.append([(k, effect) for effect in np.r_[theirs.effects].tolist()])
        inputs, plain = own.inputs_of(name, part.rows)
        effects, left = regress_on_effects(nested, information[name, name][order], plain)
        found[name] = inputs, left
        for of_factor, values in zip(keys, effects, strict=True):
            found |= {key: (inputs, -values[:, k]) for k, key in enumerate(of_factor)}
    return found


def _fit_factor(
    common: CommonState, number: int, mean: Array, information: Pairs, precisions: list[Array]
) -> None:
    own, walker = common.coordinates[number], common.walkers[number]
    columns, q = _columns(common, number, information, precisions), own.effects

    def weight(one: Key, other: Key) -> Array:
        """The information about two channels' entries for the same row or nested level."""
        if isinstance(one, str) and isinstance(other, str) and (one, other) in information:
            return np.asarray(information[one, other][own.workspace.order, None])
        if isinstance(one, tuple) and isinstance(other, tuple) and one[0] == other[0]:
            return np.asarray(precisions[one[0]][one[1], other[1]])
        return np.zeros(0)

    # At the posterior mean, the likelihood's score balances the prior's.
    pull = mean[common.of_effects[number]] @ precisions[number]
    curvature = np.zeros((len(pull), q, q + own.hazard.start))
    for key, (inputs, values) in columns.items():
        sensitivity = np.zeros((len(values), q))
        for other, (their_inputs, theirs) in columns.items():
            if (both := weight(key, other)).size:
                sensitivity[:, their_inputs[their_inputs < q]] += both * theirs[:, their_inputs < q]
        if items := common.items[number].get(key):
            subject, at_mean = items.subject, mean[items.places]
            slot, lane = items.slot[:, None], items.lane[:, None]
            items.channel.values.values[slot, inputs, lane] = values
            items.channel.sensitivity.values[slot, np.arange(q), lane] = sensitivity
        else:
            # A part without random effects has no channel, and its inputs are all coefficients.
            subject, at_mean = (
                own.subject,
                values @ own.from_working(mean[: common.zero])[inputs - q],
            )
        sums = products_by_level(subject, sensitivity, np.column_stack([values, at_mean]))
        curvature[..., inputs] += sums[..., :-1]
        pull += sums[..., -1]
    response = np.zeros((len(pull), q, own.coefficients))
    response[..., : own.hazard.start] = curvature[..., q:]
    for name, span in own.absorbed.items():
        effects, count = own.workspace.parts[name].effects, span.stop - span.start
        response[..., span] = curvature[..., effects] @ own.absorbs[:, effects, :count]
    walker.tuning.information.values[:] = own.batches.of_subjects(curvature[..., :q])
    walker.tuning.response.values[:] = own.batches.of_subjects(response)
    walker.link.pull.values[:] = own.batches.of_subjects(pull)
