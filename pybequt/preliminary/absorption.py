"""Which combinations of the coefficients the random effects can absorb: hierarchical centring."""

import numpy as np

from pybequt.design import Design
from pybequt.preliminary.approximation import Approximation
from pybequt.support.arrays import Array, matrix_root, rows_by_subject

_ABSORBED = 1e-7


def split_coefficients(
    design: Design, approximation: Approximation, name: str, all_free: bool
) -> tuple[Array, Array, Array]:
    """Bases of the free and of the absorbable coefficients, and the effects that absorb each."""
    workspace = approximation.workspace
    part, n = workspace.parts[name], len(workspace.starts)
    fixed, random, subject = part.rows.fixed, part.rows.random, workspace.subject
    p, q = fixed.shape[1], random.shape[1]
    if all_free or not p or not q:
        return np.eye(p), np.zeros((p, 0)), np.zeros((n, q, 0))
    for feature, of_part, rows in design.survival.features if design.survival else ():
        if of_part == name and "shared" not in design.specification.associations:
            more = rows.fixed @ part.fixed_basis, rows.random @ part.random_basis
            # A slope's rows are per unit of time, and must not swamp the others or vanish.
            size = 1.0 if feature != "slope" else np.abs(np.hstack(more)).max()
            fixed, random = np.vstack([fixed, more[0] / size]), np.vstack([random, more[1] / size])
            subject = np.concatenate([subject, np.repeat(np.arange(n), len(rows.offset) // n)])
    # Where a small subject leaves a choice, take the effects that are smallest under their prior.
    root = matrix_root(approximation.covariances[name])
    free, absorbable, effects = absorb(fixed, random @ root, subject)
    return free, absorbable, root @ effects


def absorb(fixed: Array, random: Array, subject: Array) -> tuple[Array, Array, Array]:
    """Split orthonormal columns by whether each subject's random columns can reproduce them."""
    groups = rows_by_subject(subject)
    residual, effects = fixed.copy(), np.zeros((len(groups), random.shape[1], fixed.shape[1]))
    for i, rows in enumerate(groups if random.size else ()):
        effects[i] = np.linalg.lstsq(random[rows], fixed[rows], rcond=1e-9)[0]
        residual[rows] -= random[rows] @ effects[i]
    _, sizes, directions = np.linalg.svd(residual, full_matrices=False)
    absorbable = sizes < _ABSORBED * np.sqrt(len(fixed))
    return directions[~absorbable].T, directions[absorbable].T, effects @ directions[absorbable].T
