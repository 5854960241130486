"""Every stated limit, in one place. docs/data.md lists them for users."""

import contextlib
from pathlib import Path

import psutil

from pybequt.errors import PyBeQutError

FORMULA_CHARACTERS = 5_000
FORMULA_NESTING = 20
FORMULA_TERMS = 2_000
FIXED_COLUMNS = 200
RANDOM_COLUMNS = 20
CHAINS = 64
EFFECTS_MB = 400.0


def available_bytes() -> int:
    """Free memory, or the container's limit where that is lower."""
    available = int(psutil.virtual_memory().available)
    for name in ("memory.max", "memory/memory.limit_in_bytes"):
        with contextlib.suppress(OSError, ValueError):
            available = min(available, int(Path("/sys/fs/cgroup", name).read_text()))
    return available


def check_memory(needed: float, job: str, remedy: str) -> None:
    available = available_bytes()
    if needed > available:
        raise PyBeQutError(
            f"{job} needs about {needed / 1e9:,.1f} GB of memory and {available / 1e9:,.1f} GB "
            f"are available. {remedy}"
        )
