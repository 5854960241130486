"""Formulas and a data frame make matrices, a subject index and replayable encoders."""

from pybequt.design.build import build_design
from pybequt.design.structure import Design, Matrices, Part, Survival

__all__ = ["Design", "Matrices", "Part", "Survival", "build_design"]
