"""What the checks and criteria make of a weighted fit."""

import numpy as np

from pybequt.design import Design
from pybequt.design.structure import canonical_order
from pybequt.errors import PyBeQutError, on_command_line
from pybequt.support.arrays import Array


def representative_rows(design: Design) -> Array:
    """Each row is kept with a chance in proportion to its weight, which undoes the sampling."""
    if (weight := design.response.weight) is None:
        return np.ones(len(design.y), dtype=bool)
    # The rows draw their lots in an order that does not depend on how they came.
    lots = np.random.default_rng(0).random(len(weight))[np.argsort(canonical_order(design))]
    return np.asarray(lots * weight.max() < weight)


def refuse_information_criteria(design: Design) -> None:
    if design.is_weighted:
        refit = "`pybequt cross-validate`" if on_command_line() else "cross_validate() or c_gamma()"
        raise PyBeQutError(
            "A fit with weights has a pseudo-likelihood, to which information criteria do not "
            f"apply. Use {refit}, with their weighted scores."
        )
