"""Data from any of the models."""

from pybequt.simulation.generate import simulate

__all__ = ["simulate"]
