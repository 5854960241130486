"""What a user can say about the priors, before any design is known."""

import math
import numbers
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, TypeAlias

from pybequt.errors import PyBeQutError, check_choice

if TYPE_CHECKING:
    from pybequt.fit import Fit


def _check_positive(name: str, value: object) -> None:
    if not isinstance(value, numbers.Real) or not 0 < float(value) < math.inf:
        raise PyBeQutError(f"{name} must be a positive number; got {value!r}.")


@dataclass(frozen=True)
class Normal:
    """Independent normal priors; each argument is one number or one for each term."""

    mean: float | Sequence[float]
    sd: float | Sequence[float]


@dataclass(frozen=True)
class Gamma:
    """A gamma prior. Given for a covariance, it applies to each independent precision."""

    shape: float
    rate: float

    def __post_init__(self) -> None:
        _check_positive("Gamma's shape", self.shape)
        _check_positive("Gamma's rate", self.rate)


@dataclass(frozen=True)
class InverseWishart:
    """JAGS's `dwish(scale, df)` on the precision; `scale` is a number, a diagonal or a matrix."""

    scale: float | Sequence[float] | Sequence[Sequence[float]]
    df: float

    def __post_init__(self) -> None:
        _check_positive("InverseWishart's df", self.df)


Coefficients: TypeAlias = Normal | Mapping[str, Normal] | None
Covariance: TypeAlias = InverseWishart | Gamma | None


@dataclass(frozen=True, kw_only=True)
class Priors:
    """A preset, and one's own priors for any parameters, on the scale of the data.

    `precision` is BeQut's argument of that name and needs `preset="bequt"`. A mapping from
    term to `Normal` leaves the other terms to the preset.

    Examples
    --------
    >>> priors = Priors(beta={"Days": Normal(10, 5)}, sigma=Gamma(2, 0.2))
    """

    preset: str = "auto"
    precision: float | None = None
    beta: Coefficients = None
    xi: Coefficients = None
    alpha: Coefficients = None
    Sigma_b: Covariance = None
    Sigma_u: Covariance = None
    Sigma_a: Covariance = None
    sigma: Gamma | None = None
    gamma: Coefficients = None
    association: Coefficients = None
    shape: Gamma | None = None

    def __post_init__(self) -> None:
        check_choice("The preset of the priors", self.preset, ("auto", "bequt"))
        if self.precision is not None:
            _check_positive("precision", self.precision)
            if self.preset != "bequt":
                raise PyBeQutError("precision belongs to BeQut's priors: add preset='bequt'.")
        for name, prior in self._own().items():
            allowed: tuple[type, ...] = (Normal,)
            if name.startswith("Sigma") or name in ("sigma", "shape"):
                allowed = (InverseWishart, Gamma) if name.startswith("Sigma") else (Gamma,)
            by_term = isinstance(prior, Mapping) and allowed == (Normal,)
            if not all(isinstance(p, allowed) for p in (prior.values() if by_term else [prior])):
                kinds = " or ".join(f"pybequt.priors.{kind.__name__}" for kind in allowed)
                raise PyBeQutError(f"The prior of {name} must be a {kinds}; got {prior!r}.")

    def _own(self) -> dict[str, Any]:
        stated = {name: prior for name, prior in vars(self).items() if prior is not None}
        return {name: p for name, p in stated.items() if name not in ("preset", "precision")}

    def centred_on(self, fit: "Fit", widen: float = math.sqrt(10)) -> "Priors":
        """These priors, with β and ξ centred on an earlier fit and `widen` times its sds.

        The default widening is BeQut's. If the earlier fit saw the same rows, they count twice.
        """
        _check_positive("widen", widen)
        posterior = fit.idata_with()["posterior"]
        moved: dict[str, Any] = {}
        for name in {"beta", "xi"} & set(posterior.data_vars):
            draws = posterior[name].to_numpy()
            terms = posterior[name].coords[f"{name}_term"].to_numpy()
            moved[name] = {
                str(term): Normal(float(draws[..., k].mean()), widen * float(draws[..., k].std()))
                for k, term in enumerate(terms)
            }
        return replace(self, **moved)
