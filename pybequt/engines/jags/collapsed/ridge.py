"""The curved ridge along which a subject's scale trades against its skewness.

A skewness of either sign widens an AL, so the σ that fits falls on both sides of τ = 0.5. Few rows
may not tell the sides apart, and a sampler that follows a straight line then sticks on one.
"""

from dataclasses import dataclass

import numpy as np

from pybequt.preliminary.workspace import Workspace
from pybequt.support.arrays import Array

# Along the ridge, log σ falls by about this multiple of log cosh(h), where h = logit(τ)/2.
_STEEPNESS = 2.2


@dataclass(frozen=True)
class Ridge:
    """A subject's scale effects lie below their straight line by Σ `weights` · `excess`(h)."""

    weights: Array
    centre: Array

    def excess(self, h: Array, rows: Array | slice = slice(None)) -> Array:
        """How far log cosh(h) is above its tangent at the centre; `h` has a last axis of draws."""
        centre = self.centre[rows][..., None]
        return np.asarray(np.log(np.cosh(h) / np.cosh(centre)) - np.tanh(centre) * (h - centre))


def ridge_through(workspace: Workspace, logit: Array, scale_covariance: Array) -> Ridge:
    """The weights regress the rows' change of log σ on the effects, under their prior."""
    random = workspace.parts["scale"].rows.random
    information = workspace.by_subject(random[:, :, None] * random[:, None])
    inverse = np.linalg.inv(information + np.linalg.inv(scale_covariance))
    weights = np.einsum("jab,jb->ja", inverse[workspace.subject], random)
    return Ridge(_STEEPNESS * weights, logit / 2)
