"""Several grouping factors: the chain's common state, and what each factor sees of it.

Factors take turns as the subject. In a factor's turn, the effects of those nested in it give way,
by as much as a normal approximation says that they would. That takes their regression out of the
factor's columns, so it moves almost as if they were integrated out.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pybequt.design.groups import outer_levels
from pybequt.engines.numba.coordinates import Coordinates
from pybequt.engines.numba.kernels.buffers import Buffer, zero_lanes, zeros
from pybequt.engines.numba.kernels.lanes import WIDTH
from pybequt.engines.numba.kernels.records import Records
from pybequt.engines.numba.kernels.structures import Channel, Link, Nested, Problem
from pybequt.engines.numba.problem import PARTS, build_rows
from pybequt.engines.numba.walker import Walker
from pybequt.model import censoring
from pybequt.model.families.family import Pairs
from pybequt.support.arrays import Array, Values, block_slices, products_by_level
from pybequt.support.nested_effects import RandomColumns, regress_on_effects


def _places(values: Array) -> Buffer:
    return Buffer(values.astype(np.uint64), lanes=True)


_NO_INDICES, _NO_PLACES = Buffer(np.zeros(0, dtype=int)), _places(np.zeros((0, WIDTH)))
_A_CHANNEL = Channel(
    zero_lanes(0, 0), _NO_INDICES, _NO_INDICES, zero_lanes(0), _NO_PLACES, zero_lanes(0, 0), 0
)
NO_NESTED = Records([], like=Nested(Records([_A_CHANNEL]), zeros(0, 0)))
NO_LINK = Link(
    zeros(0),
    Records([], like=_A_CHANNEL),
    _places(np.zeros((0, 0, WIDTH))),
    *(zeros(0, 0), zeros(0, 0), _NO_INDICES, zero_lanes(0, 0), zeros(0, 0)),
)


class _Items(NamedTuple):
    """A channel's rows or nested levels: each one's subject, slot, lane and place in the state."""

    channel: Channel
    subject: Array
    slot: Array
    lane: Array
    places: Array


class CommonState:
    """One chain's, with a walker for each factor. Its predictors are in the kernels' units."""

    def __init__(self, coordinates: list[Coordinates], problems: list[Problem]) -> None:
        self.coordinates, design = coordinates, coordinates[0].model.design
        self.zero, parts = len(coordinates[0].to_working), list(design.parts)
        sizes = [len(design.y)] * len(parts) + [len(c.absorbs) * c.effects for c in coordinates]
        places = [self.zero + 1 + np.r_[span] for span in block_slices(tuple(sizes))]
        self.of_rows = dict(zip(parts, places, strict=False))
        self.of_effects = [
            own.reshape(-1, c.effects)
            for own, c in zip(places[len(parts) :], coordinates, strict=True)
        ]
        self.state = zeros(self.zero + 1 + sum(sizes))
        self.precisions = [Buffer(np.eye(own.effects)) for own in coordinates]
        # For each factor: its channels by part, and by nested factor and effect.
        self.items: list[dict[str | tuple[int, int], _Items]] = []
        self.walkers = [self._walker(k, problem) for k, problem in enumerate(problems)]

    def _parts_with_effects(self, but: int | None = None) -> list[str]:
        each = [c.workspace.parts for k, c in enumerate(self.coordinates) if k != but]
        return [name for name in each[0] if any(own[name].random_basis.size for own in each)]

    def _channel(
        self, own: Coordinates, part: str, subject: Array, places: Array, effect: int
    ) -> _Items:
        starts, slot, lane = own.batches.slots(subject)
        inputs = np.r_[own.workspace.parts[part].effects, own.effects + np.r_[own.free[part]]]
        by_slot = np.full((starts[-1], WIDTH), self.zero)
        by_slot[slot, lane] = places
        channel = Channel(
            zero_lanes(starts[-1] if effect >= 0 else 0, own.effects + own.hazard.start),
            Buffer(inputs),
            Buffer(starts),
            zero_lanes(starts[-1]),
            _places(by_slot),
            zero_lanes(starts[-1], own.effects),
            effect,
        )
        return _Items(channel, subject, slot, lane, places)

    def _walker(self, number: int, problem: Problem) -> Walker:
        own, parts = self.coordinates[number], self._parts_with_effects()
        rows = build_rows(own, parts, self._parts_with_effects(but=number))
        items: dict[str | tuple[int, int], _Items] = {}
        for part in parts:
            found = self._channel(
                own, part, own.subject, self.of_rows[part][own.workspace.order], -1
            )
            offsets = getattr(rows, f"{part}_offsets")
            items[part] = found._replace(
                channel=replace(found.channel, values=rows.values, offsets=offsets)
            )
        nested = []
        for k, other in enumerate(self.coordinates):
            holder = outer_levels(other.model.design.subject, own.model.design.subject)
            if k == number or holder is None:
                continue
            channels = []
            for name, theirs in other.workspace.parts.items():
                for effect in np.r_[theirs.effects].tolist() if theirs.has_covariance else ():
                    items[k, effect] = self._channel(
                        own, name, holder, self.of_effects[k][:, effect], effect
                    )
                    channels.append(items[k, effect].channel)
            nested += [Nested(Records(channels), self.precisions[k])] if channels else []
        self.items.append(items)
        mapped = np.flatnonzero(own.to_working.any(axis=0))
        link = Link(
            self.state,
            Records([found.channel for found in items.values()]),
            _places(own.batches.of_subjects(self.of_effects[number], filler=self.zero)),
            Buffer(own.to_working),
            Buffer(own.from_working(np.eye(self.zero)).T[mapped]),
            Buffer(mapped),
            zero_lanes(own.batches.count, own.effects),
            self.precisions[number],
        )
        within = Records(nested) if nested else NO_NESTED
        return Walker(own, replace(problem, rows=rows, nested=within), link)

    def state_at(self, coefficients: Array, effects: list[Array], linear: Values) -> Array:
        """From working coefficients, each factor's e, and the predictors on the user's scale."""
        state, unit = np.zeros(len(self.state.values)), self.coordinates[0].unit
        state[: self.zero] = coefficients
        for part, places in self.of_rows.items():
            state[places] = linear[part]
        state[self.of_rows["location"]] /= unit
        state[self.of_rows["scale"]] -= np.log(unit)
        for places, own in zip(self.of_effects, effects, strict=True):
            state[places] = own
        return state

    def refit(self, moments: Array, precisions: list[Array]) -> bool:
        """Fit each factor's Gaussians to the state's mean and variance and these Σ⁻¹, if finite."""
        mean, variance = moments
        first, zero = self.coordinates[0], np.zeros(len(self.of_rows["location"]))
        covariances = {(name, name): variance[own] for name, own in self.of_rows.items()}
        design, linear = first.model.design, {name: mean[own] for name, own in self.of_rows.items()}
        information = censoring.smoothed_scores(
            first.model.family,
            design.y / first.unit,
            design.side,
            linear,
            covariances | {("location", "skewness"): zero},
        ).information
        if not all(np.isfinite(own).all() for own in (*information.values(), *precisions)):
            return False
        information |= {(b, a): own for (a, b), own in information.items()}
        for number in range(len(self.walkers)):
            self._refit_factor(number, mean, information, precisions)
        return True

    def _columns(
        self, number: int, information: Pairs, precisions: list[Array]
    ) -> dict[object, Array]:
        """Of each part's rows and of each nested effect, as items × the inputs of its part."""
        own, items = self.coordinates[number], self.items[number]
        order, found = own.workspace.order, dict[object, Array]()
        for name, part in own.workspace.parts.items():
            nested, keys = [], []
            for k, other in enumerate(self.coordinates):
                theirs, back = other.workspace.parts[name], np.argsort(other.workspace.order)[order]
                if theirs.has_covariance and (k, theirs.effects.start) in items:
                    precision = precisions[k][theirs.effects, theirs.effects]
                    nested.append(
                        RandomColumns(theirs.rows.random[back], other.subject[back], precision)
                    )
                    keys.append([(k, effect) for effect in np.r_[theirs.effects].tolist()])
            plain = own.inputs_of(name, part.rows)[1]
            effects, found[name] = regress_on_effects(nested, information[name, name][order], plain)
            for of_factor, values in zip(keys, effects, strict=True):
                found |= {key: -values[:, k] for k, key in enumerate(of_factor)}
        return found

    def _refit_factor(
        self, number: int, mean: Array, information: Pairs, precisions: list[Array]
    ) -> None:
        own, walker, items = self.coordinates[number], self.walkers[number], self.items[number]
        columns, q = self._columns(number, information, precisions), own.effects
        rows, width = walker.problem.rows, q + own.hazard.start
        inputs: dict[object, Array] = {
            key: found.channel.columns.values for key, found in items.items()
        }
        for name in own.workspace.parts:
            inputs[name] = rows.columns.values[PARTS[name], : rows.widths.values[PARTS[name]]]

        def weight(one: object, other: object) -> Array | None:
            """The information about two channels' entries of the same item."""
            if isinstance(one, tuple) and isinstance(other, tuple) and one[0] == other[0]:
                return np.atleast_1d(precisions[one[0]][one[1], other[1]])
            by_row = information.get((one, other))  # type: ignore[arg-type]
            return None if by_row is None else by_row[own.workspace.order]

        # At the posterior mean, the likelihood's score balances the prior's.
        pull = mean[self.of_effects[number]] @ precisions[number]
        curvature = np.zeros((len(pull), q, width))
        for key, values in columns.items():
            sensitivity = np.zeros((len(values), q))
            for other, theirs in columns.items():
                if (both := weight(key, other)) is not None:
                    is_effect = inputs[other] < q
                    sensitivity[:, inputs[other][is_effect]] += both[:, None] * theirs[:, is_effect]
            found = items.get(key)  # type: ignore[call-overload]
            subject = found.subject if found else own.subject
            if values.size:
                curvature[..., inputs[key]] += products_by_level(subject, sensitivity, values)
            if found:
                slot, lane = found.slot[:, None], found.lane[:, None]
                found.channel.values.values[slot, inputs[key], lane] = values
                found.channel.sensitivity.values[slot, np.arange(q), lane] = sensitivity
                explained = mean[found.places]
            else:
                explained = values @ own.from_working(mean[: self.zero])[inputs[key] - q]
            pull += products_by_level(subject, sensitivity, explained[:, None])[..., 0]
        response = np.zeros((len(pull), q, own.coefficients))
        response[..., : own.hazard.start] = curvature[..., q:]
        for name, span in own.absorbed.items():
            effects = own.workspace.parts[name].effects
            response[..., span] = (
                curvature[..., effects] @ own.absorbs[:, effects, : span.stop - span.start]
            )
        walker.tuning.information.values[:] = own.batches.of_subjects(curvature[..., :q])
        walker.tuning.response.values[:] = own.batches.of_subjects(response)
        walker.link.pull.values[:] = own.batches.of_subjects(pull)
