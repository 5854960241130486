"""Check the true values of a simulation against its design."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from pybequt.arrays import Array, Values
from pybequt.design import Design
from pybequt.draws import parameter_shapes
from pybequt.errors import PyBeQutError, listed
from pybequt.models import EFFECT_NAMES


def true_values(design: Design, truth: Mapping[str, Any]) -> Values:
    """The population parameters as one draw."""
    shapes = {n: shape for n, shape in parameter_shapes(design).items() if n not in EFFECT_NAMES}
    if design.parts["scale"].kind == "constant":
        shapes["sigma"] = shapes.pop("xi")
    if not isinstance(truth, Mapping) or set(truth) != set(shapes):
        given = listed(truth, 12) if isinstance(truth, Mapping) else repr(truth)
        raise PyBeQutError(f"truth must give exactly {listed(shapes, 12)}; got {given}.")
    values = {name: _shaped(name, truth[name], shape) for name, shape in shapes.items()}
    for name in {"sigma", "shape"} & set(values):
        if values[name][0] <= 0:
            raise PyBeQutError(f"The true {name} must be positive; got {truth[name]}.")
    for part in (part for part in design.parts.values() if part.has_covariance):
        name = part.symbols.covariance
        allowed = block_diag(*(np.ones((size, size)) for size in part.blocks))
        matrix = values[name]
        if not np.allclose(matrix, matrix.T * allowed) or np.linalg.eigvalsh(matrix)[0] <= 0:
            raise PyBeQutError(
                f"The true {name} must be symmetric and positive definite, with zeros between "
                "independent effects."
            )
    if "sigma" in values:
        values["xi"] = np.log(values.pop("sigma"))
    return {name: value[None] for name, value in values.items()}


def _shaped(name: str, value: Any, shape: tuple[int, ...]) -> Array:
    try:
        array = np.atleast_1d(np.array(value, dtype=float))
    except (TypeError, ValueError):
        array = np.array([np.nan])
    if len(shape) == 2 and array.ndim == 1:
        array = np.diag(array)
    if array.shape != shape or not np.isfinite(array).all():
        size = " × ".join(map(str, shape))
        raise PyBeQutError(f"The true {name} must hold {size} finite numbers; got {value!r}.")
    return array
