"""The models as a table, and the paper's symbols for their parts."""

from dataclasses import dataclass
from typing import NamedTuple


class Symbols(NamedTuple):
    coefficients: str
    effects: str
    covariance: str


SYMBOLS = {
    "location": Symbols("beta", "b", "Sigma_b"),
    "scale": Symbols("xi", "u", "Sigma_u"),
    "skewness": Symbols("alpha", "a", "Sigma_a"),
}
EFFECT_NAMES = tuple(symbols.effects for symbols in SYMBOLS.values())


@dataclass(frozen=True)
class Model:
    """A model and the arguments, beside the formula, that define it."""

    title: str
    arguments: tuple[str, ...]


MODELS = {
    "lqm": Model("Linear quantile model", ("tau",)),
    "lqmm": Model("Linear quantile mixed model", ("tau",)),
    "lslqmm": Model("Location-scale linear quantile mixed model", ("scale", "tau")),
    "aldrm": Model("Asymmetric Laplace distribution regression model", ("scale", "skewness")),
    "lsmm": Model("Location-scale mixed model", ("scale",)),
    "qrjm": Model("Quantile regression joint model", ("survival", "time", "association", "tau")),
}


@dataclass(frozen=True)
class Specification:
    """A model as the user stated it. `tau` is a number or the name of a column."""

    model: str
    formula: str
    scale: str | None = None
    skewness: str | None = None
    tau: float | str | None = None
    survival: str | None = None
    time: str | None = None
    association: str | None = None
