"""The linear coordinates in which the collapsed formulation samples.

A fixed change of variables leaves the posterior untouched. With the preliminary Gaussian
approximation as a guide:

- `theta` moves the coefficients that random effects can absorb, and moves the effects the other
  way. The likelihood does not change, so JAGS draws it from a conjugate normal.
- `t` moves the other coefficients, and takes along whatever is correlated with them.
- `w` moves all of one subject's effects at once, in units of that subject's own uncertainty.

The location and the scale each correlate strongly with the skewness, so the skewness's `t` takes
both along. Given the skewness they are nearly independent, and their `t` move alone, cheaply.
"""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from pybequt.design import Design
from pybequt.engines.jags.collapsed.angles import UNIT
from pybequt.preliminary import Approximation
from pybequt.preliminary.absorption import split_coefficients
from pybequt.support.arrays import Array, block_slices, matrix_root


@dataclass(frozen=True)
class LinearCoordinates:
    """In the working columns, with each vector stacked over the parts:

    coefficients = mean + coefficients_by_t @ t + coefficients_by_theta @ theta
    effects[i] = mean[i] + effects_by_t[i] @ t + effects_by_w[i] @ w[i] − absorbed[i] @ theta
    """

    t: dict[str, slice]
    theta: dict[str, slice]
    coefficients_by_t: Array
    coefficients_by_theta: Array
    effects_by_t: Array
    effects_by_w: Array
    absorbed: Array


def drivers(name: str, parts: Collection[str]) -> list[str]:
    """The parts whose coordinates move this one."""
    return [name, "skewness"] if name != "skewness" and "skewness" in parts else [name]


def choose_coordinates(
    design: Design, approximation: Approximation, noncentred: Collection[str]
) -> LinearCoordinates:
    parts = approximation.workspace.parts
    n, q, p = approximation.effect_slopes.shape
    splits = {
        name: split_coefficients(design, approximation, name, name in noncentred) for name in parts
    }
    free_sizes = tuple(split.free.shape[1] for split in splits.values())
    absorbed_sizes = tuple(split.absorbed.shape[1] for split in splits.values())
    t = dict(zip(parts, block_slices(free_sizes), strict=True))
    theta = dict(zip(parts, block_slices(absorbed_sizes), strict=True))
    free_count = t["location"].stop
    free = np.zeros((p, free_count))
    by_theta = np.zeros((p, p - free_count))
    absorbed = np.zeros((n, q, p - free_count))
    for name, part in parts.items():
        free[part.coefficients, t[name]] = splits[name].free
        by_theta[part.coefficients, theta[name]] = splits[name].absorbed
        absorbed[:, part.effects, theta[name]] = splits[name].centring

    rotation = np.hstack([free, by_theta])
    by_w = matrix_root(approximation.effect_covariance)
    by_t = rotation @ _root_in(rotation, approximation.coefficient_covariance)[:, :free_count]
    effects_by_t = approximation.effect_slopes @ by_t
    if "skewness" in parts and design.parts["skewness"].random:
        # The other parts' t leaves the skewness effects where they are, so condition on them.
        held = parts["skewness"].effects
        later = slice(t["skewness"].stop, free_count)
        slopes = approximation.effect_slopes
        held_slopes = np.linalg.solve(by_w[:, held, held], slopes[:, held])
        root = matrix_root(approximation.coefficient_covariance)
        whitened = held_slopes @ root
        information = np.eye(p) + np.einsum("iqa,iqb->ab", whitened, whitened.copy(), optimize=True)
        conditional = root @ np.linalg.solve(information, root.T)
        by_t[:, later] = rotation @ _root_in(rotation, conditional)[:, later]
        effects_by_t[..., later] = (slopes - by_w[..., held] @ held_slopes) @ by_t[:, later]
    for name, part in parts.items():
        for driver in parts:
            unit = UNIT if driver in drivers(name, parts) else 0.0
            by_t[part.coefficients, t[driver]] *= unit
            effects_by_t[:, part.effects, t[driver]] *= unit
        # Unit-size theta keeps its flat prior flat in any units, and suits a slice sampler.
        centring = absorbed[:, part.effects, theta[name]]
        precision = np.linalg.inv(approximation.covariances[name])
        information = np.einsum("iqa,qr,irb->ab", centring, precision, centring, optimize=True)
        whiten = np.linalg.inv(matrix_root(information)).T * UNIT
        absorbed[:, part.effects, theta[name]] = centring @ whiten
        by_theta[:, theta[name]] = by_theta[:, theta[name]] @ whiten
    return LinearCoordinates(t, theta, by_t, by_theta, effects_by_t, by_w * UNIT, absorbed)


def _root_in(rotation: Array, covariance: Array) -> Array:
    return matrix_root(rotation.T @ covariance @ rotation)
