"""The errors and warnings of the package, and helpers that word them."""

import contextlib
import decimal
import difflib
import numbers
import re
import threading
import warnings
from collections.abc import Collection, Iterable, Iterator, Mapping
from contextvars import ContextVar
from inspect import currentframe
from pathlib import Path


class PyBeQutError(ValueError):
    """The root of every error raised for a mistake in the input."""


class SamplingError(PyBeQutError):
    """A chain failed after sampling had started."""


class PyBeQutWarning(UserWarning):
    """The root of every warning of the package."""


class ConvergenceWarning(PyBeQutWarning):
    """The chains are too short for their summaries to be trusted."""


class PriorConflictWarning(PyBeQutWarning):
    """The priors, not the data, decide an estimate."""


class ModelCheckWarning(PyBeQutWarning):
    """The data are not as the model assumes, by enough to change a conclusion."""


# While a command runs: the flag that stands for each Python argument.
FLAGS: ContextVar[Mapping[str, str] | None] = ContextVar("flags", default=None)


def on_command_line() -> bool:
    return FLAGS.get() is not None


def named(argument: str) -> str:
    """An argument as its user knows it: `burnin` in Python, `--burnin` on the command line."""
    return (FLAGS.get() or {}).get(argument, argument)


def option(argument: str, value: object = None) -> str:
    """How to pass an argument: `priors='auto'` in Python, `--priors auto` on the command line."""
    if (flag := named(argument)) != argument:
        return flag if value is None else f"{flag} {value}"
    return f"{argument}=" if value is None else f"{argument}={value!r}"


_IS_QUIET = ContextVar("is_quiet", default=False)
# Python's warning filters are shared by all threads, which would restore them out of order.
_FILTERS = threading.RLock()


@contextlib.contextmanager
def without_own_warnings() -> Iterator[None]:
    """Silence the package's warnings, in this thread alone."""
    token = _IS_QUIET.set(True)
    try:
        yield
    finally:
        _IS_QUIET.reset(token)


@contextlib.contextmanager
def ignoring(category: type[Warning], message: str = "") -> Iterator[None]:
    """A library's warning, in one thread at a time, since the library may change filters too."""
    with _FILTERS, warnings.catch_warnings():
        warnings.filterwarnings("ignore", message, category)
        yield


def warn(message: str, category: type[Warning] = PyBeQutWarning) -> None:
    """Warn at the first line outside the package, which is the one the user wrote."""
    if _IS_QUIET.get():
        return
    package = Path(__file__).parent
    frame = currentframe()
    level = 1
    while frame is not None and Path(frame.f_code.co_filename).is_relative_to(package):
        frame = frame.f_back
        level = level + 1
    with _FILTERS:
        warnings.warn(message, category, stacklevel=level)


def listed(values: Iterable[object], most: int = 6) -> str:
    """Quote the first few values and count the rest."""
    items = list(values)
    shown = ", ".join(repr(str(v)[:80]) if isinstance(v, str) else str(v) for v in items[:most])
    return shown if len(items) <= most else f"{shown} and {len(items) - most} more"


def nearest(name: object, known: Iterable[object]) -> str:
    """A sentence that offers the names closest to a misspelt one, or else lists them."""
    by_folded = {str(candidate).casefold(): candidate for candidate in known}
    close = difflib.get_close_matches(str(name).casefold(), by_folded, n=3)
    if close:
        return f"Did you mean {listed(by_folded[match] for match in close)}?"
    return f"The choices are {listed(by_folded.values(), 20)}." if by_folded else "There is none."


def check_known(kind: str, names: Iterable[object], known: Collection[object]) -> None:
    unknown = [name for name in names if name not in known]
    if unknown:
        raise PyBeQutError(f"There is no {kind} {unknown[0]!r} here. {nearest(unknown[0], known)}")


def check_choice(argument: str, value: object, choices: Collection[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise PyBeQutError(
            f"{named(argument)} must be one of {listed(choices, 20)}; got {value!r}."
        )


def check_count(argument: str, value: object, least: int = 1) -> int:
    """Return a whole number; 1e4 passes, since R users write counts that way."""
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        if isinstance(value, numbers.Integral) and int(value) >= least:
            return int(value)
        if float(value).is_integer() and float(value) >= least:
            return int(float(value))
    raise PyBeQutError(
        f"{named(argument)} must be a whole number of at least {least}; got {value!r}."
    )


def check_probability(argument: str, value: object) -> float:
    if not isinstance(value, numbers.Real) or not 0 < float(value) < 1:
        raise PyBeQutError(
            f"{named(argument)} must be a number strictly between 0 and 1, such as 0.5; "
            f"got {value!r}."
        )
    return float(value)


def order_text(order: float) -> str:
    """0.3 for the 0.30000000000000004 that a range of orders holds."""
    return format(decimal.Decimal(f"{order:.14g}"), "f")


def in_formula(column: object) -> str:
    """A column's name as a formula must have it, so that code in a message can be pasted."""
    name = str(column)
    return name if re.fullmatch(r"[^\W\d][\w.]*", name) else f"`{name}`"
