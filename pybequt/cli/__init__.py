"""The command line. It translates arguments, and loads the heavy libraries only to run one."""

import signal
import sys
import warnings
from collections.abc import Sequence
from typing import Any

from pybequt.cli.parser import build_parser
from pybequt.errors import PyBeQutError


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    print(f"Warning: {message}", file=sys.stderr)


def main(arguments: Sequence[str] | None = None) -> int:
    options = build_parser().parse_args(arguments)
    try:
        from pybequt.cli import commands

        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            getattr(commands, options.command)(options)
    except PyBeQutError as error:
        print(f"Error: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt as interrupt:
        print(f"\n{str(interrupt) or 'Interrupted.'}", file=sys.stderr)
        return 128 + signal.SIGINT
    except BrokenPipeError:
        sys.stdout = None
        return 128 + signal.SIGPIPE
    return 0
