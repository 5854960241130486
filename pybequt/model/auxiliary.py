"""The auxiliary parameters as one unconstrained vector.

They are the population parameters that are neither the family's coefficients nor a covariance.
Those that every grouping factor's turn *shares* come first: those of the measurements' errors, such
as ν, and then the smooths' sds. The subject's turn alone moves the rest, of which the hazard's come
last, cause after cause.

A positive parameter stands there as its logarithm, a bounded one as a logit, correlations as in
`correlations.py`, a baseline spline's
coefficients in units of their sd, and others with a normal prior as standard normals under it.
"""

import math
from collections.abc import Sequence

import numpy as np

from pybequt.model import correlations
from pybequt.model.parameters import HAZARD, Parameter
from pybequt.specification import predictors_owned_by
from pybequt.support.arrays import Array, Values, block_slices

_POSITIVE = ("positive", "smooth_sd")
_ORDER_IN_A_CAUSE = ("gamma", "association", "spline", "spline_sd", "shape")


class AuxiliaryLayout:
    """`places[name]` holds a parameter's places in the vector: a row for each cause, or one row."""

    def __init__(self, parameters: Sequence[Parameter], causes: int) -> None:
        self.parameters = {parameter.name: parameter for parameter in parameters}
        self.places: dict[str, Array] = {}
        self.size = 0
        own = [p for p in parameters if p.part in predictors_owned_by("rows", "subjects")]
        self.shared = [p for p in parameters if p.part != HAZARD and p not in own]
        self.of_errors = [
            p for p in self.shared if p.kind in ("positive", "bounded", "correlations")
        ]
        self._append(self.of_errors, repeats=1)
        self.n_of_measurements = self.size
        self._append([p for p in self.shared if p not in self.of_errors], repeats=1)
        self.n_shared = self.size
        self._append(own, repeats=1)
        of_hazard = [p for p in parameters if p.part == HAZARD]
        of_hazard.sort(key=lambda parameter: _ORDER_IN_A_CAUSE.index(parameter.name))
        self._append(of_hazard, repeats=causes)

    def _append(self, parameters: list[Parameter], repeats: int) -> None:
        widths = tuple(math.prod(parameter.shape) // repeats for parameter in parameters)
        block = self.size + np.arange(repeats * sum(widths)).reshape(repeats, sum(widths))
        for parameter, span in zip(parameters, block_slices(widths), strict=True):
            self.places[parameter.name] = block[:, span]
        self.size += block.size

    @property
    def places_of_correlations(self) -> list[int]:
        names = [p.name for p in self.of_errors if p.kind == "correlations"]
        return [place for name in names for place in self.places[name][0]]

    def to_vector(self, point: Values) -> Array:
        return np.asarray(self.to_vectors({name: v[None] for name, v in point.items()}, 1)[0])

    def to_vectors(self, values: Values, count: int) -> Array:
        """For each of `count` draws. They have zeros for the parameters that `values` lacks."""
        vectors = np.zeros((count, self.size))
        for name, parameter in self.parameters.items():
            if name not in values:
                continue
            value = values[name].reshape(count, *self.places[name].shape)
            if parameter.kind in _POSITIVE:
                value = np.log(value)
            elif parameter.uniform_prior:
                value = parameter.uniform_prior.to_logit(value)
            elif parameter.kind == "correlations":
                value = correlations.to_logits(value)
            elif parameter.sd_name:
                value = value / values[parameter.sd_name][..., None]
            elif prior := parameter.normal_prior:
                value = (value - prior.mean) @ np.linalg.inv(prior.root).T
            vectors[:, self.places[name]] = value
        return vectors

    def of_measurements(self, entries: Array) -> Values:
        """The parameters that the vector's first `n_of_measurements` entries stand for."""
        values = self.to_values(np.pad(entries, (0, self.size - len(entries))))
        return {parameter.name: values[parameter.name] for parameter in self.of_errors}

    def to_values(self, vectors: Array) -> Values:
        """Vectors with any leading axes, as the model's parameters."""
        values = {}
        for name, parameter in self.parameters.items():
            value = vectors[..., self.places[name]]
            if parameter.kind in _POSITIVE:
                value = np.exp(value)
            elif parameter.uniform_prior:
                value = parameter.uniform_prior.from_logit(value)
            elif parameter.kind == "correlations":
                value = correlations.from_logits(value)
            elif parameter.sd_name:
                value = value * np.exp(vectors[..., self.places[parameter.sd_name]])
            elif prior := parameter.normal_prior:
                # BLAS would round the product according to how many draws arrive together.
                value = prior.mean + (value[..., None, :] * prior.root).sum(axis=-1)
            values[name] = value.reshape(*vectors.shape[:-1], *parameter.shape)
        return values
