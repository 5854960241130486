"""How much the data say about a covariance, and the longer EM step that this allows."""

from typing import NamedTuple

import numpy as np

from pybequt.design import Design, Part
from pybequt.preliminary.approximation import Approximation
from pybequt.preliminary.covariances import em_step, wishart_scale
from pybequt.priors.resolved import CovariancePrior, ResolvedPriors
from pybequt.support.arrays import Array, Values, block_slices, matrix_root

_LARGEST_GAIN = 12.0
_LARGEST_LOG_STEP = 0.8


class PrincipalAxes(NamedTuple):
    """`whiten` takes a part's effects to N(0, I), along the axes of a subject's uncertainty.

    `missing` is the share of each axis's variance that a subject's data leave open, and
    `information` counts, in subjects, what data and prior say about each entry of the covariance.
    """

    whiten: Array
    missing: Array
    information: Array


def axes_of(
    part: Part, prior: CovariancePrior, current: Approximation, uncertainty: Array
) -> PrincipalAxes:
    """`uncertainty` is each subject's posterior covariance of the part's effects."""
    whiten = np.linalg.inv(matrix_root(current.covariances[part.name]))
    mean = whiten @ uncertainty.mean(axis=0) @ whiten.T
    for block in block_slices(part.blocks):
        whiten[block] = np.linalg.eigh(mean[block, block])[1].T @ whiten[block]
    missing = np.einsum("ka,iab,kb->ik", whiten, uncertainty, whiten, optimize=True)
    known = np.maximum(1 - missing, 0)
    of_prior = np.diag(whiten @ wishart_scale(current, part.name, prior) @ whiten.T)
    information = known.T @ known + (of_prior[:, None] + of_prior) / 2 + 1
    # The harmonic mean gives their due to the subjects that are known best, and hardest to move.
    return PrincipalAxes(whiten, 1 / (1 / missing).mean(axis=0), information)


def lengthened_em_step(current: Approximation, design: Design, priors: ResolvedPriors) -> Values:
    """EM's step is too short by the share of missing information; this makes up for it."""
    updated = em_step(current, design, priors)
    for name, prior in priors.covariances.items():
        span = current.workspace.parts[name].effects
        axes = axes_of(design.parts[name], prior, current, current.effect_covariance[:, span, span])
        gain = np.clip(0.8 * len(current.effects) / axes.information, 1, _LARGEST_GAIN)
        change = axes.whiten @ (updated[name] - current.covariances[name]) @ axes.whiten.T
        back = np.linalg.inv(axes.whiten)
        for block in block_slices(design.parts[name].blocks):
            steps, directions = np.linalg.eigh((gain * change)[block, block])
            steps = np.clip(steps, -_LARGEST_LOG_STEP, _LARGEST_LOG_STEP)
            root = back[block, block] @ directions * np.exp(steps / 2)
            updated[name][block, block] = root @ root.T
    return updated
