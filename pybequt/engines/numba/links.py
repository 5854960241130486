"""Several grouping factors: a chain's common state, and each factor's links to it.

Factors take turns as the subject. `kernels/structures.py` says what a channel is.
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
from pybequt.engines.numba.problem import build_rows
from pybequt.engines.numba.walker import Walker
from pybequt.support.arrays import Array, Values, block_slices

# A channel is known by its part, or by the numbers of a nested factor and of its effect.
Key = str | tuple[int, int]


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


class Items(NamedTuple):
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
        self.items: list[dict[Key, Items]] = []
        self.walkers = [self._walker(k, problem) for k, problem in enumerate(problems)]

    def _parts_with_effects(self, but: int | None = None) -> list[str]:
        each = [c.workspace.parts for k, c in enumerate(self.coordinates) if k != but]
        return [name for name in each[0] if any(own[name].random_basis.size for own in each)]

    def _channel(
        self, own: Coordinates, part: str, subject: Array, places: Array, effect: int
    ) -> Items:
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
        return Items(channel, subject, slot, lane, places)

    def _walker(self, number: int, problem: Problem) -> Walker:
        own, parts = self.coordinates[number], self._parts_with_effects()
        rows = build_rows(own, parts, self._parts_with_effects(but=number))
        items: dict[Key, Items] = {}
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
