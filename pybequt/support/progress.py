"""A progress bar that suits a terminal, a notebook or a log file."""

import sys
from collections.abc import Iterable
from typing import Any

from tqdm import tqdm

_SECONDS_BETWEEN_LINES = 60


class _Log:
    """Gives each state of the bar a line, where a terminal would draw it over the last."""

    def write(self, text: str) -> None:
        if text.strip():
            print(text.strip(), file=sys.stderr, flush=True)

    def flush(self) -> None:
        sys.stderr.flush()


def progress_bar(
    label: str, total: int, is_shown: bool, items: Iterable[Any] | None = None, unit: str = "it"
) -> Any:
    style: dict[str, Any] = {"mininterval": 0.5}
    if is_shown and not sys.stderr.isatty() and "ipykernel" not in sys.modules:
        seconds = _SECONDS_BETWEEN_LINES
        style = {"file": _Log(), "mininterval": seconds, "maxinterval": seconds}
    return tqdm(items, label, total, disable=not is_shown, unit=unit, smoothing=0.05, **style)
