"""A family is data: a distribution, the links of its parameters, and its derivatives."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from pybequt.model.families.distribution import Distribution
from pybequt.support.arrays import Array, Values

# By pair of parts, each pair once; a pair that is left out is zero.
Pairs = dict[tuple[str, str], Array]


def normal_rule(count: int) -> tuple[Array, Array]:
    """Gauss and Hermite's nodes and weights, for a mean over a standard normal."""
    nodes, weights = special.roots_hermitenorm(count)
    return nodes, weights / weights.sum()


_NODES, _WEIGHTS = normal_rule(24)


class Link(NamedTuple):
    """The distribution's `parameter` is `inverse` of a part's linear predictor."""

    parameter: str
    inverse: Callable[[Array], Array]


# The bounds lie where doubles run out, and only far extrapolation reaches them.
def _exp(predictor: Array) -> Array:
    return np.asarray(np.exp(np.clip(predictor, -300, 300)))


def _expit(predictor: Array) -> Array:
    return np.asarray(special.expit(np.clip(predictor, -36, 36)))


# Named functions, so that a fit can be pickled.
LOCATION, SCALE, SKEWNESS = Link("mu", np.asarray), Link("sigma", _exp), Link("tau", _expit)


class RowScores(NamedTuple):
    """Each row's derivatives by the parts' predictors, and its information about them."""

    score: Values
    information: Pairs


@dataclass(frozen=True)
class Family:
    """A family must give `scores` and `information`. The other methods work for any family, by
    quadrature, and one that knows a closed form overrides them.
    """

    name: str
    distribution: Callable[..., Distribution]
    links: Mapping[str, Link]

    def parameters(self, predictors: Values) -> Values:
        return {link.parameter: link.inverse(predictors[part]) for part, link in self.links.items()}

    def at(self, predictors: Values) -> Distribution:
        return self.distribution(**self.parameters(predictors))

    def scores(self, y: Array, predictors: Values) -> tuple[Array, Values]:
        """The log density up to a constant, and its derivative by each part's predictor."""
        raise NotImplementedError

    def information(self, predictors: Values) -> Pairs:
        """The expected information of one row."""
        raise NotImplementedError

    def smoothed_scores(self, y: Array, mean: Values, covariance: Pairs) -> RowScores:
        """The scores averaged over the uncertainty of the predictors, for the preliminary fit.

        At a plain mode the effects would interpolate a small subject, and its scale would be 0.
        """
        blur = _NODES[:, None] * np.sqrt(covariance["location", "location"])
        each = self.scores(y, mean | {"location": mean["location"] + blur})[1]
        return RowScores(
            {part: _WEIGHTS @ own for part, own in each.items()}, self.information(mean)
        )

    def blurred(self, kind: str, y: Array, parameters: Values, sd: Array) -> Array:
        """The "pdf", "cdf" or "sf" at y, when μ is itself normal with this sd."""
        function = getattr(self.distribution(**parameters), kind)
        return np.asarray(
            sum(w * function(y - z * sd) for z, w in zip(_NODES, _WEIGHTS, strict=True))
        )

    def marginal_moments(self, centres: Values, covariances: Pairs) -> tuple[Array, Array]:
        """The mean and variance, when the predictors are normal with these means and covariances.

        This form holds where the location and the scale are the only parts.
        """
        standard = self.distribution(mu=0.0, sigma=1.0)
        shift = lognormal_moment(centres, covariances, scale=1) * standard.mean()
        square = lognormal_moment(centres, covariances, scale=2) * (
            standard.variance() + standard.mean() ** 2
        )
        of_location = covariances["location", "location"]
        between = 2 * covariances["location", "scale"] * shift
        return centres["location"] + shift, of_location + between + square - shift**2


def lognormal_moment(centres: Values, covariances: Pairs, **powers: int) -> Array:
    """E exp(Σ power·predictor), for predictors named by their parts."""
    mean = sum(power * centres[part] for part, power in powers.items())
    variance = sum(powers[a] * powers[b] * covariances[a, b] for a in powers for b in powers)
    return np.asarray(np.exp(mean + variance / 2))
