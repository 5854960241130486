"""Priors of one's own: `Priors` and the distributions that go into it."""

from pybequt.priors.choices import Gamma, InverseWishart, Normal, Priors

__all__ = ["Gamma", "InverseWishart", "Normal", "Priors"]
