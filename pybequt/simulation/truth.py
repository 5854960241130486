"""Check the true values of a simulation against its design."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from pybequt.design.alignment import by_term
from pybequt.errors import PyBeQutError, listed
from pybequt.model.model import Model
from pybequt.model.parameters import Parameter
from pybequt.support.arrays import Array, Values


def true_values(model: Model, truth: Mapping[str, Any]) -> Values:
    """The population parameters as one draw."""
    names = [parameter.name for parameter in model.population]
    if not isinstance(truth, Mapping) or set(truth) != set(names):
        given = listed(truth, 12) if isinstance(truth, Mapping) else repr(truth)
        raise PyBeQutError(f"truth must give exactly {listed(names, 12)}; got {given}.")
    return {p.key: _checked(p, truth[p.name])[None] for p in model.population}


def _checked(parameter: Parameter, given: Any) -> Array:
    name = parameter.name
    value = _shaped(name, by_term(name, given, parameter.terms), parameter.shape)
    if parameter.kind == "positive" and value[0] <= 0:
        raise PyBeQutError(f"The true {name} must be positive; got {given}.")
    if parameter.kind == "covariance":
        allowed = block_diag(*(np.ones((size, size)) for size in parameter.sizes))
        if not np.allclose(value, value.T * allowed) or np.linalg.eigvalsh(value)[0] <= 0:
            raise PyBeQutError(
                f"The true {name} must be symmetric and positive definite, with zeros between "
                "independent effects."
            )
    return np.log(value) if parameter.logged_as else value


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
