"""Draws as an `xarray.DataTree` in ArviZ's schema, and back."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pybequt.arrays import Array, Values
from pybequt.design import Design
from pybequt.draws import Draws, parameter_shapes
from pybequt.models import EFFECT_NAMES
from pybequt.posterior import Posterior


def _layout(design: Design) -> tuple[dict[str, tuple[str, ...]], dict[str, Any]]:
    """The dimensions of each variable after chain and draw, and their labels."""
    dims: dict[str, tuple[str, ...]] = {}
    labels: dict[str, Any] = {"subject": design.subjects.tolist()}
    for part in design.parts.values():
        coefficients, effects, covariance = part.symbols
        if part.kind == "constant":
            dims["sigma"] = ()
        else:
            dims[coefficients] = (f"{coefficients}_term",)
            labels[f"{coefficients}_term"] = list(part.fixed_terms)
        dims[covariance] = (f"{effects}_term", f"{effects}_term_2")
        dims[effects] = ("subject", f"{effects}_term")
        labels |= {dim: list(part.random_terms) for dim in dims[covariance]}
    if design.survival:
        shared = design.specification.association == "shared"
        dims |= {"gamma": ("gamma_term",), "association": ("b_term",) * shared, "shape": ()}
        labels["gamma_term"] = list(design.survival.encoder.names)
    return dims, labels


def _dataset(design: Design, values: Values, leading: dict[str, Array]) -> xr.Dataset:
    dims, labels = _layout(design)
    variables = {}
    for name, array in values.items():
        if name == "xi" and "sigma" in dims:
            name, array = "sigma", np.exp(array)
        variables[name] = ((*leading, *dims[name]), array if dims[name] else array[..., 0])
    used = {dim: labels[dim] for name in variables for dim in dims[name]}
    return xr.Dataset(variables, coords=leading | used)


def to_tree(posterior: Posterior) -> xr.DataTree:
    design, draws = posterior.design, posterior.draws
    chain, draw = (np.arange(size) for size in draws.shape)
    whole = draws.population | (draws.effects if draws.stride == 1 else {})
    groups = {
        "posterior": _dataset(design, whole, {"chain": chain, "draw": draw}),
        "observed_data": xr.Dataset({"y": ("row", design.y)}, {"row": np.arange(len(design.y))}),
    }
    if draws.stride > 1:
        thinned = {"chain": chain, "draw": draw[:: draws.stride]}
        groups["posterior_effects"] = _dataset(design, draws.effects, thinned)
    groups["posterior"].attrs = {"inference_library": "pybequt", "sample_dims": ["chain", "draw"]}
    return xr.DataTree.from_dict(groups)


def continuation_groups(posterior: Posterior) -> dict[str, xr.Dataset]:
    """What a file needs beside `to_tree`: exact moments, and where each chain stopped."""
    design, draws = posterior.design, posterior.draws
    return {
        "effect_mean": _dataset(design, draws.mean, {}),
        "effect_variance": _dataset(design, draws.variance, {}),
        "last_draw": _dataset(design, draws.last, {"chain": np.arange(draws.shape[0])}),
    }


def from_groups(design: Design, groups: dict[str, xr.Dataset], stride: int) -> Draws:
    """Raises KeyError or ValueError unless the groups hold this design's terms and subjects."""
    shapes, (dims, labels) = parameter_shapes(design), _layout(design)

    def read(group: str, names: list[str], leading: tuple[str, ...]) -> Values:
        values = {}
        for name in names:
            is_sigma = name == "xi" and "sigma" in dims
            stored = "sigma" if is_sigma else name
            variable = groups[group][stored].transpose(*leading, *dims[stored])
            for dim in dims[stored]:
                if not pd.Index(variable[dim].to_numpy().tolist()).equals(pd.Index(labels[dim])):
                    raise ValueError(f"the labels of {dim} do not match the data")
            array = np.log(variable.to_numpy()) if is_sigma else variable.to_numpy()
            values[name] = array.reshape(*array.shape[: len(leading)], *shapes[name])
        return values

    effects = [name for name in shapes if name in EFFECT_NAMES]
    return Draws(
        population=read("posterior", [n for n in shapes if n not in effects], ("chain", "draw")),
        effects=read(
            "posterior" if stride == 1 else "posterior_effects", effects, ("chain", "draw")
        ),
        stride=stride,
        mean=read("effect_mean", effects, ()),
        variance=read("effect_variance", effects, ()),
        last=read("last_draw", list(shapes), ("chain",)),
    )
