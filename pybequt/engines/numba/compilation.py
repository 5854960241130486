"""Compile the kernels once, and keep them for later processes."""

import contextlib
import functools
import getpass
import hashlib
import os
import pickle
import shutil
import sys
import tempfile
import threading
import zlib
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
from pybequt.support.files import try_writing_in

_KERNELS = Path(sweeps.__file__).parent
# A row kernel may take its tables from its family.
_FAMILIES = Path(families.__file__).parent
_LOCK = threading.Lock()
_compiled: list[Any] = []


def _private_temporary_folder() -> Path:
    """What is cached gets run, so nobody else may be able to write there."""
    folder = Path(tempfile.gettempdir(), f"pybequt-{getpass.getuser()}")
    folder.mkdir(mode=0o700, exist_ok=True)
    about = folder.lstat()
    if os.name == "posix" and (about.st_uid != os.getuid() or about.st_mode & 0o077):
        raise PermissionError(folder)
    return folder


def _places() -> Iterator[Path]:
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        yield Path(chosen)
    yield platformdirs.user_cache_path("pybequt")
    yield _KERNELS / "__pycache__"
    with contextlib.suppress(OSError, KeyError):
        yield _private_temporary_folder()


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
    for place in _places():
        folder = place / f"kernels-{digest[:16]}"
        with contextlib.suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
            try_writing_in(folder)
            return folder
    return None


def _seals(folder: Path) -> dict[Path, Path]:
    """For each cached file, the name of an empty one that vouches for its present content."""
    files = folder.rglob("*.nb[ic]")
    return {f: f.with_name(f"{f.name}.{zlib.crc32(f.read_bytes()):08x}") for f in files}


def _remove_damaged(folder: Path) -> None:
    """Damaged machine code would crash the process, where a missing file is compiled again."""
    for file, seal in _seals(folder).items():
        if not seal.exists():
            file.unlink()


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
        "Later runs will reuse it." if cache_folder() else "No folder could be written to keep it."
    )
    print(
        f"Compiling the sampler, which takes about half a minute. {kept}",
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
                _remove_damaged(folder)
                dispatcher.enable_caching()
                compiled = dispatcher.compile(signature)
                for seal in _seals(folder).values():
                    seal.touch()
                return compiled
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
