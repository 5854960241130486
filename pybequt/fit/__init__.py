"""`Fit`, with its methods in a file for each topic, and the comparison of fits."""

from pybequt.fit.fit import Fit
from pybequt.fit.several_orders import load

__all__ = ["Fit", "load"]
