"""Data and start values for `_uncertain_scale.jags.j2`."""

from typing import Any

import numpy as np

from pybequt.priors.resolved import CovariancePrior
from pybequt.support.arrays import Array, Values, block_pairs, matrix_root


def hyper_pairs(prior: CovariancePrior) -> list[tuple[int, int]]:
    """The positions of U's free entries, from 1."""
    return [(k + 1, j + 1) for k, j in block_pairs(prior.hyper_blocks)]


def scale_data(prior: CovariancePrior) -> dict[str, Any]:
    if prior.hyper_shape is None:
        return {"scale": prior.scale}
    position = np.concatenate([np.arange(size) for size in prior.hyper_blocks])
    return {"scale": prior.scale, "hyper_shape": (prior.hyper_df - position) / 2}


def scale_inits(prior: CovariancePrior, precision: Array) -> Values:
    """At the scale expected given a precision matrix in the prior's basis."""
    if prior.hyper_shape is None:
        return {}
    root = matrix_root(prior.expected_scale(precision))
    inits = {"hyper": np.diag(root) ** 2 / prior.scale}
    if pairs := block_pairs(prior.hyper_blocks):
        inits["slant"] = np.array([root[k, j] / root[j, j] for k, j in pairs])
    return inits
