"""What the checks and criteria make of a weighted fit."""

import math

import numpy as np

from pybequt.design import Design
from pybequt.design.structure import canonical_order
from pybequt.design.weights import effective_rows
from pybequt.errors import PyBeQutError, on_command_line
from pybequt.support.arrays import Array


def representative_rows(design: Design) -> Array:
    """For a figure: rows drawn in proportion to their weights, which undoes the sampling.

    They are about as many as the effective sample, and a heavy row can come several times.
    """
    if (weight := design.response.weight) is None:
        return np.arange(len(design.y))
    # In an order that does not depend on how the rows came.
    order = canonical_order(design)
    count = math.ceil(effective_rows(weight))
    marks = (np.arange(count) + 0.5) / count * weight.sum()
    return np.asarray(order[np.searchsorted(np.cumsum(weight[order]), marks)])


def refuse_information_criteria(design: Design) -> None:
    if design.is_weighted:
        refit = "`pybequt cross-validate`" if on_command_line() else "cross_validate() or c_gamma()"
        raise PyBeQutError(
            "A fit with weights has a pseudo-likelihood, to which information criteria do not "
            f"apply. Use {refit}, with their weighted scores."
        )
