"""Compile the kernels once, and keep them for later processes."""

import contextlib
import functools
import hashlib
import os
import pickle
import shutil
import sys
import threading
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numba
import numba.core.codegen
import numba.core.event
import platformdirs
from llvmlite import binding as llvm

from pybequt.engines.numba.kernels import sweeps
from pybequt.errors import PyBeQutError, option
from pybequt.model import families
from pybequt.support.files import make_folder

_KERNELS = Path(sweeps.__file__).parent
# A row kernel may take its tables from its family.
_FAMILIES = Path(families.__file__).parent
_LOCK = threading.Lock()
_compiled: list[Any] = []


def _compiler_and_processor() -> str:
    processor = numba.config.CPU_NAME or llvm.get_host_cpu_name()
    features = numba.config.CPU_FEATURES or numba.core.codegen.get_host_cpu_features()
    return f"{sys.implementation.cache_tag} {numba.__version__} {processor} {features}"


@functools.cache
def cache_folder() -> Path | None:
    """Numba notices a change to one file only, so the folder is named by a digest of them all.

    The digest has the processor too, since a cluster's nodes may write at once, without a lock.
    """
    files = [*_KERNELS.rglob("*.py"), *_FAMILIES.glob("*.py")]
    sources = b"".join(file.read_bytes() for file in sorted(files))
    digest = hashlib.sha256(sources + _compiler_and_processor().encode()).hexdigest()
    place = os.environ.get("NUMBA_CACHE_DIR") or platformdirs.user_cache_path("pybequt")
    try:
        return make_folder(Path(place, f"kernels-{digest[:16]}"))
    except PyBeQutError:
        return None


@contextlib.contextmanager
def _announcing() -> Iterator[None]:
    """Say so if Numba begins to compile, which it does only when the cache has failed it."""

    class Announcer(numba.core.event.Listener):  # type: ignore[misc]
        def on_start(self, event: Any) -> None:
            _announce()

        def on_end(self, event: Any) -> None:
            pass

    with numba.core.event.install_listener("numba:compile", Announcer()):
        yield


@functools.cache
def _announce() -> None:
    kept = (
        "Later runs will reuse it."
        if cache_folder()
        else "To keep it, set NUMBA_CACHE_DIR to a writable folder."
    )
    print(
        f"Compiling the sampler, which takes about a minute. {kept}",
        file=sys.stderr,
        flush=True,
    )


def _compile(function: Callable[..., Any], arguments: tuple[Any, ...]) -> Any:
    signature = tuple(map(numba.typeof, arguments))
    options = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
    with _announcing():
        if folder := cache_folder():
            dispatcher = numba.njit(function, **options)
            usual = numba.config.CACHE_DIR
            try:
                numba.config.CACHE_DIR = str(folder)
                dispatcher.enable_caching()
                return dispatcher.compile(signature)
            except (OSError, EOFError, pickle.UnpicklingError):
                # A full disk or a damaged cache must not stop a fit.
                if dispatcher.overloads:
                    return dispatcher.overloads[signature].entry_point
                shutil.rmtree(folder, ignore_errors=True)
            finally:
                numba.config.CACHE_DIR = usual
        return numba.njit(function, **options).compile(signature)


def run(*arguments: Any) -> None:
    """`sweeps.run`, whose arguments have the same types for every model."""
    if numba.config.DISABLE_JIT:
        raise PyBeQutError(
            "The compiled engine cannot run while NUMBA_DISABLE_JIT is set. Unset it, or use "
            f"{option('engine', 'jags')}."
        )
    with _LOCK:
        if not _compiled:
            _compiled.append(_compile(sweeps.run, arguments))
    _compiled[0](*arguments)
