"""Mixed models for the centre, spread and skewness of repeated measurements, on JAGS."""

import importlib
from typing import TYPE_CHECKING, Any

from pybequt.errors import (
    ConvergenceWarning,
    PriorConflictWarning,
    PyBeQutError,
    PyBeQutWarning,
    SamplingError,
)

if TYPE_CHECKING:
    from pybequt import compat, datasets, priors
    from pybequt.api import aldrm, bugs_program, lqm, lqmm, lslqmm, lsmm, qrjm
    from pybequt.comparison import compare, plot_comparison
    from pybequt.families import AsymmetricLaplace
    from pybequt.fit import Fit, load
    from pybequt.plots.densities import plot_al_densities
    from pybequt.priors import Priors
    from pybequt.reading import read_table
    from pybequt.simulation import simulate
    from pybequt.studies import Scenario, study

__version__ = "0.1.0"

# NumPy, pandas and the rest load on first use, which keeps `import pybequt` instant.
_HOMES = {
    **dict.fromkeys(("aldrm", "bugs_program", "lqm", "lqmm", "lslqmm", "lsmm", "qrjm"), "api"),
    **dict.fromkeys(("compare", "plot_comparison"), "comparison"),
    **dict.fromkeys(("Fit", "load"), "fit"),
    **dict.fromkeys(("Scenario", "study"), "studies"),
    "AsymmetricLaplace": "families",
    "plot_al_densities": "plots.densities",
    "Priors": "priors",
    "read_table": "reading",
    "simulate": "simulation",
}

__all__ = [
    "AsymmetricLaplace",
    "ConvergenceWarning",
    "Fit",
    "PriorConflictWarning",
    "Priors",
    "PyBeQutError",
    "PyBeQutWarning",
    "SamplingError",
    "Scenario",
    "aldrm",
    "bugs_program",
    "compare",
    "compat",
    "datasets",
    "load",
    "lqm",
    "lqmm",
    "lslqmm",
    "lsmm",
    "plot_al_densities",
    "plot_comparison",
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
