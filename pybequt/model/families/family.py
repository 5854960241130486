"""A family is data: a distribution, the links of its parameters, and its derivatives."""

import itertools
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from pybequt.model.families.conditional import FORECAST_TERMS, Conditional
from pybequt.model.families.distribution import Distribution
from pybequt.model.parameters import Parameter
from pybequt.support.arrays import Array, Values, normal_rule

# By pair of parts, each pair once; a pair that is left out is zero.
Pairs = dict[tuple[str, str], Array]


_NODES = 24
_SMOOTHING_NODES, _SMOOTHING_WEIGHTS = normal_rule(4)
_STEP = 1e-5

# A convolved distribution is integrated piece by piece, between these normal scores of the effect
# and these quantiles of the distribution, so that neither of the two can be too narrow for the
# rule.
_BLUR_BREAKS = (-8.5, -5.5, -3.3, -1.6, 0.0, 1.6, 3.3, 5.5, 8.5)
_QUANTILE_BREAKS = (1e-7, 1e-4, 0.005, 0.1, 0.9, 0.995, 1 - 1e-4, 1 - 1e-7)
_PIECE_NODES, _PIECE_WEIGHTS = special.roots_sh_legendre(5)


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
LOCATION = Link("mu", np.asarray)
SCALE = Link("sigma", _exp)
SKEWNESS = Link("tau", _expit)


class RowScores(NamedTuple):
    """Each row's derivatives by the parts' predictors, and its information about them."""

    score: Values
    information: Pairs


@dataclass(frozen=True)
class Family(ABC):
    """y = μ + σ·w, where w has its mode at 0, and a shape that may depend on τ and on a `constant`.

    That is a bounded parameter for all rows, such as ν. It stands among the predictors, by name.

    A family must give `scores` and `information`. The other methods work for any such family, by
    quadrature, and one that knows a closed form overrides them. `notation` heads its BUGS code.
    """

    name: str
    notation: str
    distribution: Callable[..., Distribution]
    links: Mapping[str, Link]
    is_symmetric: bool = False
    constant: Parameter | None = None

    @property
    def has_skewness(self) -> bool:
        return "skewness" in self.links

    def parameters(self, predictors: Values) -> Values:
        linked = {link.parameter: link.inverse(predictors[n]) for n, link in self.links.items()}
        constants = {self.constant.name: predictors[self.constant.name]} if self.constant else {}
        return linked | constants | {n: predictors[n] for n in FORECAST_TERMS if n in predictors}

    def given(self, parameters: Values) -> Distribution:
        """With the `FORECAST_TERMS` among the parameters, it is given the earlier rows."""
        forecast = {name: parameters[name] for name in FORECAST_TERMS if name in parameters}
        marginal = self.distribution(**{n: v for n, v in parameters.items() if n not in forecast})
        return Conditional(marginal, **forecast) if forecast else marginal

    def at(self, predictors: Values) -> Distribution:
        return self.given(self.parameters(predictors))

    def normal_scores(self, y: Array, predictors: Values) -> Array:
        """Φ⁻¹(F(y))."""
        return self.at(predictors)._normal_score(y)

    def at_normal_scores(self, scores: Array, predictors: Values) -> Array:
        return self.at(predictors)._at_normal_score(scores)

    def normal_score_gradient(self, y: Array, predictors: Values) -> tuple[Array, Values]:
        """The normal scores, and their derivatives by each part's predictor."""
        distribution = self.at(predictors)
        z = distribution._normal_score(y)
        d_y = np.sqrt(2 * np.pi) * np.exp(distribution.logpdf(y) + z * z / 2)
        gradient = {"location": -d_y, "scale": d_y * (distribution.mu - y)}
        if self.has_skewness:
            moved = predictors | {"skewness": predictors["skewness"] + _STEP}
            gradient["skewness"] = (self.normal_scores(y, moved) - z) / _STEP
        return z, gradient

    @abstractmethod
    def scores(self, y: Array, predictors: Values) -> tuple[Array, Values]:
        """The log density up to a constant, and its derivative by each part's predictor."""

    @abstractmethod
    def information(self, predictors: Values) -> Pairs:
        """The expected information of one row."""

    def smoothed_scores(self, y: Array, mean: Values, covariance: Pairs) -> RowScores:
        """The scores averaged over the uncertainty of the predictors, for the preliminary fit.

        At a plain mode the effects would interpolate a small subject, and its scale would be 0.
        """
        shifts = _SMOOTHING_NODES[:, None] * np.sqrt(covariance["location", "location"])
        at_nodes = self.scores(y, mean | {"location": mean["location"] + shifts})[1]
        averaged = {part: _SMOOTHING_WEIGHTS @ scores for part, scores in at_nodes.items()}
        return RowScores(averaged, self.information(mean))

    def convolved(self, kind: str, y: Array, parameters: Values, sd: Array) -> Array:
        """The "pdf", "cdf" or "sf" at y, when μ is itself normal with this sd."""
        distribution = self.distribution(**parameters)
        landmarks = [distribution.mu, *map(distribution.quantile, _QUANTILE_BREAKS)]
        breaks = [*_BLUR_BREAKS, *((y - landmark) / sd for landmark in landmarks)]
        ordered = np.sort(np.broadcast_arrays(*breaks), axis=0)
        ordered = ordered.clip(_BLUR_BREAKS[0], _BLUR_BREAKS[-1])
        function = getattr(distribution, kind)
        total = np.zeros(ordered.shape[1:])
        for start, stop in itertools.pairwise(ordered):
            for node, weight in zip(_PIECE_NODES, _PIECE_WEIGHTS, strict=True):
                z = start + node * (stop - start)
                total += weight * (stop - start) * np.exp(-z * z / 2) * function(y - z * sd)
        return np.asarray(total / np.sqrt(2 * np.pi))

    def marginal_moments(self, centres: Values, covariances: Pairs) -> tuple[Array, Array]:
        """The mean and variance, when the predictors are normal with these means and covariances.

        Weighting by a power of σ only shifts the normal logit of τ, so one integral is left.
        """
        mean_sigma = lognormal_moment(centres, covariances, scale=1)
        mean_square_sigma = lognormal_moment(centres, covariances, scale=2)
        w_mean, _, d_w_mean = self._error_moments(centres, covariances, power=1)
        w_square = self._error_moments(centres, covariances, power=2)[1]
        error_mean = mean_sigma * w_mean
        # By Stein's lemma, the covariance of μ with σ·w is that with each predictor times a slope.
        with_location = covariances["location", "scale"] * error_mean
        if self.has_skewness:
            with_location += covariances["location", "skewness"] * mean_sigma * d_w_mean
        error_variance = mean_square_sigma * w_square - error_mean**2
        variance = covariances["location", "location"] + 2 * with_location + error_variance
        return centres["location"] + error_mean, variance

    def _error_moments(self, centres: Values, covariances: Pairs, power: int) -> tuple[Array, ...]:
        """E w, E w² and the mean derivative of E w by logit τ, each weighted by σ^power."""
        zero = np.zeros_like(centres["scale"])
        standard = centres | {"location": zero, "scale": zero}
        if not self.has_skewness:
            w = self.at(standard)
            return w.mean(), w.variance() + w.mean() ** 2, zero
        centre = centres["skewness"] + power * covariances["scale", "skewness"]
        sd = np.sqrt(covariances["skewness", "skewness"])
        mean = square = covariance = zero
        for node, weight in zip(*normal_rule(_NODES if sd.any() else 1), strict=True):
            w = self.at(standard | {"skewness": centre + node * sd})
            w_mean = w.mean()
            mean = mean + weight * w_mean
            square = square + weight * (w.variance() + w_mean**2)
            covariance = covariance + weight * node * w_mean
        return mean, square, covariance / np.where(sd > 0, sd, np.inf)


def lognormal_moment(centres: Values, covariances: Pairs, **powers: int) -> Array:
    """E exp(Σ power·predictor), for predictors named by their parts."""
    mean = sum(power * centres[part] for part, power in powers.items())
    variance = sum(powers[a] * powers[b] * covariances[a, b] for a in powers for b in powers)
    return np.asarray(np.exp(mean + variance / 2))
