"""Formulas and a data frame make matrices, a subject index and replayable encoders."""

from pybequt.design.build import build_design
from pybequt.design.response import Response
from pybequt.design.structure import Design, Factor, Matrices, Part, Survival

__all__ = ["Design", "Factor", "Matrices", "Part", "Response", "Survival", "build_design"]
