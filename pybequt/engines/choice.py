"""Choose an engine. Each is imported only when it is chosen."""

import importlib.util
import os

from pybequt.engines.interface import Engine
from pybequt.errors import PyBeQutError, check_choice, option
from pybequt.model.features import BEQUT_FEATURES
from pybequt.model.model import Model

ENGINES = ("jags", "numba")


def has_jags() -> bool:
    try:
        return os.name == "posix" and importlib.util.find_spec("pyjags") is not None
    except (ImportError, ValueError):
        return False


def usual_engine(model: Model) -> str:
    return "jags" if model.features <= BEQUT_FEATURES else "numba"


def choose_engine(requested: str, usual: str = "jags") -> type[Engine]:
    """For "auto", the `usual` engine of the model or run; and Numba wherever JAGS is absent."""
    check_choice("engine", requested, ("auto", *ENGINES))
    if requested == "numba" or (requested == "auto" and (usual == "numba" or not has_jags())):
        from pybequt.engines.numba.engine import NumbaEngine

        return NumbaEngine
    if not has_jags():
        raise PyBeQutError(
            f"{option('engine', 'jags')} needs PyJAGS, which is not installed. Where it has a "
            "wheel, `pip install pyjags` brings it with JAGS (`pyjags-jw` on Python 3.11); on "
            f"Windows, do that in WSL. Or use {option('engine', 'numba')}, which samples the same "
            "posterior."
        )
    from pybequt.engines.jags.engine import JagsEngine

    return JagsEngine
