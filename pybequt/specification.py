"""The named models as a table, and the paper's symbols for their parts."""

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


class NamedModel(NamedTuple):
    """A model of BeQut's: its family, and the arguments beside the formula that define it."""

    title: str
    family: str
    arguments: tuple[str, ...]


MODELS = {
    "lqm": NamedModel("Linear quantile model", "al", ("tau",)),
    "lqmm": NamedModel("Linear quantile mixed model", "al", ("tau",)),
    "lslqmm": NamedModel("Location-scale linear quantile mixed model", "al", ("scale", "tau")),
    "aldrm": NamedModel(
        "Asymmetric Laplace distribution regression model", "al", ("scale", "skewness")
    ),
    "lsmm": NamedModel("Location-scale mixed model", "normal", ("scale",)),
    "qrjm": NamedModel(
        "Quantile regression joint model", "al", ("survival", "time", "association", "tau")
    ),
}


@dataclass(frozen=True)
class Specification:
    """A model as the user stated it.

    `tau` is a number or the name of a column. `family` replaces the model's own.
    """

    model: str
    formula: str
    scale: str | None = None
    skewness: str | None = None
    tau: float | str | None = None
    survival: str | None = None
    time: str | None = None
    association: str | None = None
    family: str | None = None

    def stated(self) -> dict[str, str | float]:
        return {name: value for name, value in vars(self).items() if value is not None}
