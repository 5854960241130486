"""The command line. It translates arguments, and loads the heavy libraries only to run one."""

import io
import signal
import sys
import warnings
from collections.abc import Sequence
from typing import Any

from pybequt.cli.parser import FLAG_NAMES, build_parser
from pybequt.errors import FLAGS, PyBeQutError

# Windows has no such signal, but the exit status can be the same.
_SIGPIPE = 13


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    print(f"Warning: {message}", file=sys.stderr)


def _failure(error: OSError | MemoryError) -> str:
    if isinstance(error, MemoryError):
        return "Memory ran out. Use fewer rows, chains or draws."
    return f"Cannot write {error.filename or 'the output'}: {error.strerror or error}."


def _drop_unwritable_output() -> None:
    """Python would try it again as it exits, and print a traceback."""
    try:
        sys.stdout.flush()
    except OSError:
        sys.stdout = None


def main(arguments: Sequence[str] | None = None) -> int:
    options = build_parser().parse_args(arguments)
    if isinstance(sys.stdout, io.TextIOWrapper) and sys.stdout.errors == "strict":
        # A pipe on Windows has an old code page, which lacks the Greek letters.
        sys.stdout.reconfigure(errors="backslashreplace")
    in_python = FLAGS.set(FLAG_NAMES)
    try:
        from pybequt.cli import answers, commands

        name = options.command.replace("-", "_")
        command = getattr(answers if name in ("summary", "contrast") else commands, name)
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            command(options)
            sys.stdout.flush()
    except PyBeQutError as error:
        print(f"Error: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt as interrupt:
        print(f"\n{str(interrupt) or 'Interrupted.'}", file=sys.stderr)
        return 128 + signal.SIGINT
    except BrokenPipeError:
        sys.stdout = None
        return 128 + _SIGPIPE
    except (OSError, MemoryError) as error:
        print(f"Error: {_failure(error)}", file=sys.stderr)
        _drop_unwritable_output()
        return 1
    finally:
        FLAGS.reset(in_python)
    return 0
