"""A model and its priors, as the arrays that the kernels take."""

import numpy as np

from pybequt.design import Matrices, quadrature
from pybequt.engines.numba.coordinates import Coordinates
from pybequt.engines.numba.kernels import structures
from pybequt.engines.numba.kernels.buffers import Buffer, zero_lanes, zeros
from pybequt.engines.numba.kernels.structures import Effects, Events, Prior, Problem, Rows
from pybequt.priors.resolved import ResolvedPriors
from pybequt.support.arrays import Array, block_slices

FAMILIES = {"al": structures.ASYMMETRIC_LAPLACE, "normal": structures.NORMAL}
_PARTS = {
    "location": structures.LOCATION,
    "scale": structures.SCALE,
    "skewness": structures.SKEWNESS,
}


def _pairs(pairs: list[tuple[int, int]]) -> Buffer:
    return Buffer(np.array(pairs, dtype=int).reshape(-1, 2))


def _inputs_of(coordinates: Coordinates, name: str, rows: Matrices) -> tuple[Array, Array]:
    """Which inputs a part's predictor takes, and their columns for these working rows."""
    part, free = coordinates.workspace.parts[name], coordinates.free[name]
    unit = coordinates.unit if name == "location" else 1.0
    fixed = rows.fixed @ coordinates.to_working[part.coefficients, free] / unit
    return np.r_[part.effects, coordinates.effects + np.r_[free]], np.hstack([rows.random, fixed])


def _rows(coordinates: Coordinates) -> Rows:
    batches, workspace = coordinates.batches, coordinates.workspace
    width = coordinates.effects + coordinates.hazard.start
    values, offsets = zero_lanes(batches.starts[-1], width + 2), zero_lanes(batches.count, 3)
    values.values[batches.row, width, batches.lane] = workspace.y / coordinates.unit
    values.values[batches.row, width + 1, batches.lane] = 1
    columns, (widths, varies) = np.zeros((3, width), dtype=int), np.zeros((2, 3), dtype=int)
    for name, part in workspace.parts.items():
        inputs, own = _inputs_of(coordinates, name, part.rows)
        values.values[batches.row[:, None], inputs, batches.lane[:, None]] = own
        k, first = _PARTS[name], batches.first_rows
        columns[k, : len(inputs)], widths[k] = inputs, len(inputs)
        varies[k] = np.abs(own - own[first][coordinates.subject]).max(initial=0) > 1e-13
        offsets.values[:, k] = batches.of_subjects(part.rows.offset[first])
    offsets.values[:, structures.SCALE] -= np.log(coordinates.unit)
    uniform = [block.part for block in coordinates.model.blocks if block.covariance is None]
    return Rows(
        FAMILIES[coordinates.model.family.name],
        values,
        Buffer(batches.starts),
        Buffer(columns),
        Buffer(widths),
        Buffer(varies),
        offsets,
        logistic=workspace.parts[uniform[0]].effects.start if uniform else -1,
    )


def _events(coordinates: Coordinates) -> Events:
    rule = Buffer(np.vstack([quadrature.NODES, quadrature.WEIGHTS, quadrature.CORRECTION.T]))
    if coordinates.model.events is None:
        return Events(0, 0, False, zero_lanes(0, 0), zero_lanes(0, 0, 0), rule)
    survival, location = coordinates.model.events.survival, coordinates.workspace.parts["location"]
    n, first = len(survival.event), coordinates.effects + coordinates.hazard.start
    if (rows := survival.marker) is None:
        # Each shared effect is a predictor that takes that effect alone.
        each = np.tile(np.eye(len(location.random_basis)), (n, 1))
        rows = Matrices(np.zeros((len(each), len(location.fixed_basis))), each, np.zeros(0))
    working = Matrices(
        rows.fixed @ location.fixed_basis, rows.random @ location.random_basis, rows.offset
    )
    inputs, columns = _inputs_of(coordinates, "location", working)
    marker = np.zeros((len(columns), first))
    marker[:, inputs] = coordinates.unit * columns
    values = np.column_stack([survival.covariates, np.log(survival.follow_up), survival.event])
    return Events(
        survival.covariates.shape[1],
        first,
        survival.marker is None,
        Buffer(coordinates.batches.of_subjects(values), lanes=True),
        Buffer(
            coordinates.batches.of_subjects(marker.reshape(n, len(marker) // n, first)), lanes=True
        ),
        rule,
    )


def _effects(coordinates: Coordinates) -> Effects:
    absorbs, batches = coordinates.absorbs, coordinates.batches
    absorbed, parts = np.zeros((coordinates.effects, 2), dtype=int), []
    for name, own in coordinates.absorbed.items():
        effects = coordinates.workspace.parts[name].effects
        absorbed[effects] = own.start, own.stop
        if own.stop > own.start:
            parts.append((effects.start, effects.stop))
    return Effects(
        len(absorbs),
        Buffer(batches.of_subjects(np.ones(len(absorbs))), lanes=True),
        Buffer(batches.of_subjects(absorbs), lanes=True),
        Buffer(absorbed),
        _pairs(parts),
        Buffer(np.tensordot(absorbs, absorbs, (0, 0)).transpose(0, 2, 1, 3)),
    )


def _normal_priors(coordinates: Coordinates, priors: ResolvedPriors) -> Array:
    """Each row holds `whiten`, then `centre` and `per_shape`."""
    rows = [np.zeros((0, coordinates.coefficients + 2))]
    for name, prior in priors.coefficients.items():
        if part := coordinates.workspace.parts.get(name):
            to_user, per_shape = coordinates.fixed_basis[part.coefficients], 0 * prior.mean
        else:
            to_user = np.eye(coordinates.coefficients)[coordinates.hazard][:-1]
            per_shape = priors.per_shape
        rows.append(np.linalg.solve(prior.root, np.column_stack([to_user, prior.mean, per_shape])))
    return np.vstack(rows)


def _prior(coordinates: Coordinates, priors: ResolvedPriors) -> Prior:
    normal, count = _normal_priors(coordinates, priors), coordinates.effects
    log_shape = coordinates.hazard.stop - 1 if coordinates.model.events else -1
    gammas = np.zeros((coordinates.coefficients, 2))
    for name, gamma in priors.gammas.items():
        gammas[log_shape if name == "shape" else coordinates.free["scale"].start] = (
            gamma.shape,
            gamma.rate,
        )
    df, uncertain_df, scale, rate = (
        zeros(count),
        zeros(count),
        zeros(count, count),
        zeros(count, count),
    )
    uncertain = []
    for name, prior in priors.covariances.items():
        own = coordinates.workspace.parts[name].effects
        root = np.linalg.solve(coordinates.effect_basis[own, own], prior.basis) * np.sqrt(
            prior.scale
        )
        df.values[own] = prior.df
        if prior.hyper_shape is None:
            scale.values[own, own] = root @ root.T
        else:
            rate.values[own, own] = 2 * np.linalg.inv(root @ root.T)
            uncertain_df.values[own] = prior.hyper_df + prior.df
            uncertain += [
                (own.start + b.start, own.start + b.stop) for b in block_slices(prior.hyper_blocks)
            ]
    whiten = normal[:, :-2]
    return Prior(
        whiten=Buffer(whiten),
        centre=Buffer(normal[:, -2]),
        per_shape=Buffer(normal[:, -1]),
        precision=Buffer(whiten.T @ whiten),
        gammas=Buffer(gammas),
        log_shape=log_shape,
        entries=Buffer(coordinates.entries),
        groups=_pairs(coordinates.groups),
        df=df,
        scale=scale,
        uncertain=_pairs(uncertain),
        uncertain_df=uncertain_df,
        uncertain_rate=rate,
    )


def build_problem(coordinates: Coordinates, priors: ResolvedPriors) -> Problem:
    return Problem(
        _rows(coordinates), _events(coordinates), _effects(coordinates), _prior(coordinates, priors)
    )
