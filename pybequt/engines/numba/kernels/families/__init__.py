"""The row kernels: one file for each family, with that family's name.

At the standardised residual z = (y − μ)/σ, a row's density is factor · exp(−loss) / σ, up to a
constant. A file defines two functions, whose derivatives are all those of the *log density*, or of
the log chance:

    measured_row(z, logit, tau) -> loss, factor, d_z, d_logit
    censored_row(z, side, tau)  -> log chance of lying beyond z on that side, d_z, d_logit

`factor` saves a logarithm for each row. It may depend on τ alone and must lie between 0.1 and 10;
`same(1.0)` always serves. A family without a skewness ignores `logit` and `tau`.
"""

import importlib
import pkgutil
from collections.abc import Callable, Sequence
from typing import Any

from pybequt.engines.numba.kernels.lanes import Lanes, inlined

NAMES = tuple(sorted(file.name for file in pkgutil.iter_modules(__path__)))


def _by_number(functions: Sequence[Callable[..., Any]]) -> Callable[..., Any]:
    """One kernel that calls the function with a given number. Numba has no lists of kernels."""
    first = functions[0]
    if len(functions) == 1:

        def call_last(number: int, z: Lanes, second: Lanes, tau: Lanes) -> Any:
            return first(z, second, tau)

        return inlined(call_last)
    later = _by_number(functions[1:])

    def call(number: int, z: Lanes, second: Lanes, tau: Lanes) -> Any:
        return first(z, second, tau) if number == 0 else later(number - 1, z, second, tau)

    return inlined(call)


_FILES = [importlib.import_module(f"{__name__}.{name}") for name in NAMES]
measured_row = _by_number([file.measured_row for file in _FILES])
censored_row = _by_number([file.censored_row for file in _FILES])
