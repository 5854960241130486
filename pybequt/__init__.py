"""Mixed models for the centre, spread and skewness of repeated measurements.

The examples in the docstrings begin with these lines. Their chains are far too short for real use.

>>> import pybequt as bq
>>> sleep = bq.datasets.sleepstudy()
>>> short = {"chains": 2, "iterations": 300, "thin": 1, "seed": 1, "progress": False}
>>> fit = bq.lqmm("Reaction ~ Days + (Days | Subject)", sleep, **short)
"""

import importlib
from typing import TYPE_CHECKING, Any

from pybequt.errors import (
    ConvergenceWarning,
    ModelCheckWarning,
    PriorConflictWarning,
    PyBeQutError,
    PyBeQutWarning,
    SamplingError,
)
from pybequt.support.version import __version__ as __version__

if TYPE_CHECKING:
    from pybequt import compat, datasets, priors
    from pybequt.api import aldrm, bugs_program, drm, joint_model, lqm, lqmm, lslqmm, lsmm, qrjm
    from pybequt.fit import Fit, load
    from pybequt.fit.coefficient_table import coefficient_table
    from pybequt.fit.comparison import compare, plot_comparison
    from pybequt.model.families.asymmetric_laplace import AsymmetricLaplace
    from pybequt.plots.densities import plot_al_densities
    from pybequt.plots.raw_data import plot_measurements
    from pybequt.priors import Priors
    from pybequt.reading import read_table
    from pybequt.simulation import simulate
    from pybequt.studies import Scenario, study

# NumPy, pandas and the rest load on first use, which keeps `import pybequt` instant.
_HOMES = {
    **dict.fromkeys(("aldrm", "bugs_program", "lqm", "lqmm", "lslqmm", "lsmm", "qrjm"), "api"),
    **dict.fromkeys(("drm", "joint_model"), "api"),
    **dict.fromkeys(("compare", "plot_comparison"), "fit.comparison"),
    **dict.fromkeys(("Fit", "load"), "fit"),
    **dict.fromkeys(("Scenario", "study"), "studies"),
    "coefficient_table": "fit.coefficient_table",
    "AsymmetricLaplace": "model.families.asymmetric_laplace",
    "plot_al_densities": "plots.densities",
    "plot_measurements": "plots.raw_data",
    "Priors": "priors",
    "read_table": "reading",
    "simulate": "simulation",
}

__all__ = [
    "AsymmetricLaplace",
    "ConvergenceWarning",
    "Fit",
    "ModelCheckWarning",
    "PriorConflictWarning",
    "Priors",
    "PyBeQutError",
    "PyBeQutWarning",
    "SamplingError",
    "Scenario",
    "aldrm",
    "bugs_program",
    "coefficient_table",
    "compare",
    "compat",
    "datasets",
    "drm",
    "joint_model",
    "load",
    "lqm",
    "lqmm",
    "lslqmm",
    "lsmm",
    "plot_al_densities",
    "plot_comparison",
    "plot_measurements",
    "priors",
    "qrjm",
    "read_table",
    "simulate",
    "study",
]


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(importlib.import_module(f"pybequt.{_HOMES[name]}"), name)
    if name in __all__:
        return importlib.import_module(f"pybequt.{name}")
    raise AttributeError(f"module 'pybequt' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
