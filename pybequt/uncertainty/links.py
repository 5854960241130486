"""The scales on which a robust interval is symmetric."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from pybequt.support.arrays import Array


class Link(NamedTuple):
    forward: Callable[[Array], Array]
    inverse: Callable[[Array], Array]


# A chance or a density can round to the end of its range.
def _log(values: Array) -> Array:
    return np.asarray(np.log(np.maximum(values, 1e-300)))


def _exp(values: Array) -> Array:
    return np.asarray(np.exp(np.minimum(values, 700)))


def _logit(chances: Array) -> Array:
    return np.asarray(special.logit(np.clip(chances, 1e-300, 1 - 1e-16)))


IDENTITY = Link(np.asarray, np.asarray)
LOG = Link(_log, _exp)
LOGIT = Link(_logit, special.expit)
