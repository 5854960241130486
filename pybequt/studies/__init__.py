"""Simulation studies that resume, grow, and run on processes or on Dask."""

from pybequt.studies.run import study
from pybequt.studies.scenario import Scenario

__all__ = ["Scenario", "study"]
