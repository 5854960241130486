"""One chain's arrays for one grouping factor."""

from typing import cast

import numpy as np

from pybequt.engines.numba.coordinates import Coordinates
from pybequt.engines.numba.kernels.buffers import Buffer, zero_lanes, zeros
from pybequt.engines.numba.kernels.lanes import WIDTH
from pybequt.engines.numba.kernels.measurements import LOGISTIC_PRECISION
from pybequt.engines.numba.kernels.prefetching import to_fetch
from pybequt.engines.numba.kernels.records import Records
from pybequt.engines.numba.kernels.structures import (
    Factor,
    Link,
    Point,
    Problem,
    Scratch,
    Tally,
    Tuning,
)


class Walker:
    def __init__(self, coordinates: Coordinates, problem: Problem, link: Link) -> None:
        self.coordinates, self.problem, self.link = coordinates, problem, link
        batches, q, size = coordinates.batches.count, coordinates.effects, coordinates.size
        self.tuning = Tuning(
            information=zero_lanes(batches, q, q),
            response=zero_lanes(batches, q, coordinates.coefficients),
            pull=zero_lanes(batches, q),
            subject_steps=Buffer(np.full((batches, WIDTH), 0.5), lanes=True),
            population_step=Buffer([0.5]),
            root=zeros(size, size),
        )
        self.tally = Tally(
            zeros(1), zero_lanes(batches, q), zero_lanes(batches, q), zeros(size), zeros(size, size)
        )
        self.work = self._scratch()
        self.points = Records([self._point(), self._point()])
        self.factor = Factor(problem, self.tuning, self.points, self.work, self.tally, link)

    def _scratch(self) -> Scratch:
        coordinates, events = self.coordinates, self.problem.events
        q, inputs = coordinates.effects, coordinates.effects + coordinates.hazard.stop
        vectors = ("mean", "effects", "slope", "new_standardised", "new_effects", "new_slope")
        widest = max(q, coordinates.coefficients - coordinates.hazard.stop)
        nested = [len(own.channels.values) for own in self.problem.nested.records]
        return Scratch(
            **{name: zero_lanes(q) for name in vectors},
            **{name: zero_lanes(q, q) for name in ("factor", "square", "by_precision")},
            standardised=zero_lanes(coordinates.batches.count, q),
            inputs=zero_lanes(inputs),
            new_scores=zero_lanes(inputs),
            noise=zero_lanes(q + q % 2),
            terms=zero_lanes(2, max([len(events.features.values), *nested])),
            by_cause=zero_lanes(4, events.causes),
            nothing_to_fetch=Buffer(np.zeros((0, 2), dtype=int)),
            by_coefficient=zero_lanes(coordinates.coefficients),
            node_weights=zeros(events.causes, 2, events.rule.values.shape[1]),
            vectors=zeros(2, coordinates.size),
            matrices=zeros(3, widest, widest),
        )

    def _point(self) -> Point:
        coordinates, problem, tuning = self.coordinates, self.problem, self.tuning
        batches, q, size = coordinates.batches.count, coordinates.effects, coordinates.size
        own = (
            zero_lanes(batches, q),
            zero_lanes(batches),
            zero_lanes(batches, q + coordinates.hazard.stop),
        )
        shared = (problem.rows.offsets, problem.effects.absorbs, problem.events.times)
        learnt = (tuning.information, tuning.response, tuning.pull, self.work.standardised)
        # A normal effect's entries of C are overwritten, and a logistic one's stays.
        root = Buffer(np.eye(q) / np.sqrt(LOGISTIC_PRECISION))
        fetched = to_fetch(problem.rows.values, (*learnt, *shared, *own))
        return Point(zeros(size), zeros(size), root, zeros(q, q), *own, fetched)

    @property
    def at(self) -> Point:
        """The chain's position."""
        (point,) = (own for own in self.points.records if own.layout[0] == self.points.values[0])
        return cast(Point, point)

    def take_proposal(self) -> None:
        self.points.values[:] = self.points.values[::-1].copy()

    def buffers(self) -> dict[str, Buffer]:
        """All that changes as the chain runs."""
        groups = {"at": self.at, "tuning": self.tuning, "tally": self.tally}
        found = {
            f"{group}.{name}": own for group, each in groups.items() for name, own in each.items()
        }
        del found["at.to_fetch"]
        return found | {"precision": self.link.precision}
