"""Every stated limit, in one place. docs/data.md lists them for users."""

from pybequt.errors import PyBeQutError
from pybequt.support.machine import available_bytes

FORMULA_CHARACTERS = 5_000
FORMULA_NESTING = 20
FORMULA_TERMS = 2_000
FIXED_COLUMNS = 200
RANDOM_COLUMNS = 20
CAUSES = 20
CHAINS = 64
EFFECTS_MB = 400.0


def check_memory(needed: float, job: str, remedy: str) -> None:
    available = available_bytes()
    if needed > available:
        raise PyBeQutError(
            f"{job} needs about {needed / 1e9:,.1f} GB of memory and {available / 1e9:,.1f} GB "
            f"are available. {remedy}"
        )
