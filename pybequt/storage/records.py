"""A fit's record as JSON, and back, checked against the design that it claims to describe."""

from typing import Any

import numpy as np

from pybequt.arrays import Array
from pybequt.design import Design
from pybequt.errors import check_choice
from pybequt.priors.choices import Gamma
from pybequt.priors.presets import auto_priors
from pybequt.priors.resolved import CovariancePrior, NormalPrior, ResolvedPriors
from pybequt.record import Record
from pybequt.settings import DEFAULTS, make_schedule


def _like(template: Array, stored: Any) -> Array:
    array = np.array(stored, dtype=float)
    if array.shape != template.shape or not np.isfinite(array).all():
        raise ValueError("the priors do not match the model")
    return array


def _priors(stored: dict[str, Any], design: Design) -> ResolvedPriors:
    """The stored numbers count, so that a later change of the presets leaves old fits alone."""
    expected = auto_priors(design)
    coefficients, covariances = {}, {}
    for name, normal in expected.coefficients.items():
        own = stored["coefficients"][name]
        coefficients[name] = NormalPrior(
            _like(normal.mean, own["mean"]), _like(normal.root, own["root"])
        )
    for name, wishart in expected.covariances.items():
        own = stored["covariances"][name]
        covariances[name] = CovariancePrior(
            _like(wishart.basis, own["basis"]),
            _like(wishart.scale, own["scale"]),
            _like(wishart.df, own["df"]),
            None if own["hyper_shape"] is None else float(own["hyper_shape"]),
        )
    gammas = {name: Gamma(**stored["gammas"][name]) for name in expected.gammas}
    per_shape = _like(expected.per_shape, stored["per_shape"])
    return ResolvedPriors(str(stored["label"]), coefficients, covariances, gammas, per_shape)


def record_from_json(stored: dict[str, Any], design: Design) -> Record:
    check_choice("formulation", stored["formulation"], ("collapsed", "mixture"))
    return Record(
        priors=_priors(stored["priors"], design),
        schedule=make_schedule(DEFAULTS | stored["schedule"]),
        formulation=stored["formulation"],
        code=str(stored["code"]),
        cpu_seconds=float(stored["cpu_seconds"]),
    )
