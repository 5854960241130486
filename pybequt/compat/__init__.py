"""R BeQut's functions, with its argument names, defaults and priors. See docs/from-r.md."""

from pybequt.compat.methods import criteria, deviance, ranef, summary
from pybequt.compat.models import ALDreg, aldrm, lqm, lqmm, lslqmm, lsmm, qrjm, scALDreg
from pybequt.compat.predictions import plot, predict
from pybequt.compat.result import BeQutFit

__all__ = [
    "ALDreg",
    "BeQutFit",
    "aldrm",
    "criteria",
    "deviance",
    "lqm",
    "lqmm",
    "lslqmm",
    "lsmm",
    "plot",
    "predict",
    "qrjm",
    "ranef",
    "scALDreg",
    "summary",
]
