"""The memory that this process may really use.

Containers, SLURM and systemd set their limits on a Linux control group, or on any of its parents.
"""

import contextlib
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

import psutil

_MEMBERSHIP = Path("/proc/self/cgroup")
_GROUPS = Path("/sys/fs/cgroup")
# The limit, the use, and the part of the use that is cached files; in versions 2 and 1.
_MEMORY_FILES = (
    ("memory.max", "memory.current", "inactive_file"),
    ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file"),
)


def _words(file: Path) -> list[str]:
    try:
        return file.read_text().split()
    except OSError:
        return []


def _group_folders(controller: str) -> Iterator[Path]:
    with contextlib.suppress(OSError, ValueError):
        for line in _MEMBERSHIP.read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            if not controllers or controller in controllers.split(","):
                innermost = PurePosixPath(path.lstrip("/"))
                yield from (
                    _GROUPS / controllers / group for group in (innermost, *innermost.parents)
                )


def available_bytes() -> int:
    available = [int(psutil.virtual_memory().available)]
    for folder in _group_folders("memory"):
        for limit, use, cached in _MEMORY_FILES:
            with contextlib.suppress(IndexError, ValueError):
                words = _words(folder / "memory.stat")
                freeable = int(dict(zip(words[::2], words[1::2], strict=True)).get(cached, 0))
                used = sum(map(int, _words(folder / use)))
                available.append(int(_words(folder / limit)[0]) - max(0, used - freeable))
    if hasattr(psutil, "RLIMIT_AS"):
        process = psutil.Process()
        if (address_space := process.rlimit(psutil.RLIMIT_AS)[0]) >= 0:
            available.append(address_space - process.memory_info().vms)
    return max(0, min(available))
