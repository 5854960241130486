"""A model with one grouping factor, as the arrays that the kernels take."""

from collections.abc import Collection

import numpy as np

from pybequt.design import Matrices, quadrature
from pybequt.engines.numba.coordinates import Coordinates
from pybequt.engines.numba.kernels import structures
from pybequt.engines.numba.kernels.buffers import Buffer, zero_lanes
from pybequt.engines.numba.kernels.structures import Effects, Events, Rows
from pybequt.support.arrays import Array

FAMILIES = {"al": structures.ASYMMETRIC_LAPLACE, "normal": structures.NORMAL}
PARTS = {
    "location": structures.LOCATION,
    "scale": structures.SCALE,
    "skewness": structures.SKEWNESS,
}


def build_rows(
    coordinates: Coordinates, with_offsets: Collection[str], moved_by_others: Collection[str]
) -> Rows:
    """The parts `with_offsets` get one for each row; other factors' effects vary in some."""
    batches, workspace, design = (
        coordinates.batches,
        coordinates.workspace,
        coordinates.model.design,
    )
    width, slots = coordinates.effects + coordinates.hazard.start, batches.starts[-1]
    outcome: list[Array | float] = [workspace.y / coordinates.unit, 1.0]
    if workspace.side is not None:
        outcome[1:] = [workspace.side == 0, workspace.side]
    values, offsets = zero_lanes(slots, width + len(outcome)), zero_lanes(batches.count, 3)
    for k, column in enumerate(outcome, width):
        values.values[batches.row, k, batches.lane] = column
    columns, (widths, varies) = np.zeros((3, width), dtype=int), np.zeros((2, 3), dtype=int)
    for name, part in workspace.parts.items():
        inputs, own = coordinates.inputs_of(name, part.rows)
        values.values[batches.row[:, None], inputs, batches.lane[:, None]] = own
        k, first = PARTS[name], batches.first_rows
        columns[k, : len(inputs)], widths[k] = inputs, len(inputs)
        change = np.abs(own - own[first][coordinates.subject]).max(initial=0)
        varies[k] = change > 1e-13 or name in moved_by_others
        offsets.values[:, k] = batches.of_subjects(design.rows[name].offset[workspace.order[first]])
    offsets.values[:, structures.SCALE] -= np.log(coordinates.unit)
    return Rows(
        FAMILIES[coordinates.model.family.name],
        values,
        width,
        Buffer(batches.starts),
        Buffer(columns),
        Buffer(widths),
        Buffer(varies),
        offsets,
        **{f"{name}_offsets": zero_lanes(slots if name in with_offsets else 0) for name in PARTS},
        logistic=int(np.flatnonzero(coordinates.groups < 0).max(initial=-1)),
    )


def build_events(coordinates: Coordinates) -> Events:
    rule = Buffer(np.vstack([quadrature.NODES, quadrature.WEIGHTS, quadrature.CORRECTION.T]))
    if (survival := coordinates.model.design.survival) is None:
        none = Buffer(np.zeros((0, 0), dtype=int))
        return Events(0, 0, 0, 0, zero_lanes(0, 0), zero_lanes(0, 0, 0), none, none, rule)
    entry, end, n = survival.entry, survival.follow_up, len(survival.event)
    first = coordinates.effects + coordinates.hazard.start
    # From time 0, the nodes' own powers of time are in their weights.
    times = np.where(entry[:, None] > 0, quadrature.hazard_times(entry, end), end[:, None])
    pieces = [np.log(times)[..., None] - coordinates.log_time_unit, survival.spline]
    columns, layout = np.zeros((len(survival.features), first), dtype=int), []
    for k, (_, name, rows) in enumerate(survival.features):
        part = coordinates.workspace.parts[name]
        working = Matrices(
            rows.fixed @ part.fixed_basis, rows.random @ part.random_basis, rows.offset
        )
        inputs, own = coordinates.inputs_of(name, working)
        is_used = own.any(axis=0)
        own = own[:, is_used].reshape(n, len(own) // n, -1) * (
            coordinates.unit if name == "location" else 1
        )
        columns[k, : own.shape[2]] = inputs[is_used]
        layout.append((sum(p.shape[2] for p in pieces), own.shape[2], (own != own[:, :1]).any()))
        pieces.append(np.broadcast_to(own, (*times.shape, own.shape[2])))
    values = np.column_stack(
        [survival.covariates, survival.event, quadrature.late_weights(entry, end)]
    )
    return Events(
        survival.causes,
        first,
        survival.covariates.shape[1],
        survival.spline.shape[2],
        Buffer(coordinates.batches.of_subjects(values), lanes=True),
        Buffer(coordinates.batches.of_subjects(np.concatenate(pieces, axis=2)), lanes=True),
        Buffer(columns),
        Buffer(np.array(layout, dtype=int)),
        rule,
    )


def build_effects(coordinates: Coordinates) -> Effects:
    absorbs, batches = coordinates.absorbs, coordinates.batches
    absorbed = np.zeros((coordinates.effects, 2), dtype=int)
    for name, own in coordinates.absorbed.items():
        absorbed[coordinates.workspace.parts[name].effects] = own.start, own.stop
    # Given a normal response's spread, effects are nearly normal and one move draws them afresh.
    # Otherwise two moves for each of θ were as fast as one or three.
    model = coordinates.model
    is_normal = model.family.name == "normal" and not model.design.parts["scale"].random
    return Effects(
        len(absorbs),
        1 if is_normal else 2,
        Buffer(batches.of_subjects(np.ones(len(absorbs))), lanes=True),
        Buffer(batches.of_subjects(absorbs), lanes=True),
        Buffer(absorbed),
        coordinates.hazard.stop,
        Buffer(np.tensordot(absorbs, absorbs, (0, 0)).transpose(0, 2, 1, 3)),
    )
