"""The collapsed formulation: W integrated out, and coordinates chosen for mixing."""

from pybequt.engines.jags.collapsed.builder import collapsed_program

__all__ = ["collapsed_program"]
