"""Priors as numbers for one design."""

from dataclasses import dataclass

import numpy as np

from pybequt.arrays import Array
from pybequt.priors.choices import Gamma


@dataclass(frozen=True)
class NormalPrior:
    """coefficients = mean + root @ standard normals."""

    mean: Array
    root: Array

    @property
    def sd(self) -> Array:
        return np.asarray(np.linalg.norm(self.root, axis=1))


@dataclass(frozen=True)
class CovariancePrior:
    """effects = basis @ e, and each block of e has the precision `dwish(diag(scale), df)`.

    With a `hyper_shape`, each scale is multiplied by its own Gamma(hyper_shape, 1) variable, as
    in Huang and Wand (2013). `df` repeats a block's degrees of freedom for each of its effects.
    """

    basis: Array
    scale: Array
    df: Array
    hyper_shape: float | None = None


@dataclass(frozen=True)
class ResolvedPriors:
    """`coefficients` and `covariances` are keyed by part, and `gammas` by "sigma" or "shape".

    The coefficients of "survival" are γ and then the association. Their prior mean moves by
    `per_shape` for each unit of the Weibull shape, which lets it ignore the unit of time.
    """

    label: str
    coefficients: dict[str, NormalPrior]
    covariances: dict[str, CovariancePrior]
    gammas: dict[str, Gamma]
    per_shape: Array
