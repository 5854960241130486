"""The distribution of a measurement, averaged over draws and over unknown random effects.

A part's effects reach a row only through one normal number, so three dimensions are enough.
The location's is integrated in closed form, and the other two by Gauss-Hermite quadrature.
"""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike
from scipy import special
from scipy.optimize import elementwise

from pybequt.arrays import Array, Values

_NODES = {"scale": 12, "skewness": 24}
MOST_NODES = 12 * 24


def _rule(name: str, needed: bool) -> tuple[Array, Array]:
    nodes, weights = special.roots_hermitenorm(_NODES[name] if needed else 1)
    return nodes, weights / weights.sum()


def _blurred_tail(x: Array, rate: Array, sd: Array) -> Array:
    """E[exp(−rate·D); D > 0] for D ~ N(x, sd²), without overflow."""
    excess = rate * sd - x / sd
    far = 0.5 * np.exp(-0.5 * (x / sd) ** 2) * special.erfcx(np.maximum(excess, 0) / np.sqrt(2))
    near = np.exp(np.minimum(rate * (rate * sd**2 / 2 - x), 0)) * special.ndtr(-excess)
    return np.asarray(np.where(excess > 0, far, near))


def _components(weights: Array, draws: int) -> tuple[Array, Array, Array]:
    """The node, draw and weight of each component of the mixture.

    Every node under every draw would be too many. So each node gets a share of the draws in
    proportion to its weight, and at least one, dealt out in a fixed shuffled order.
    """
    counts = np.ceil(weights * draws).astype(int).clip(1, draws)
    node = np.repeat(np.arange(len(weights)), counts)
    order = np.random.default_rng(0).permutation(draws)
    return node, order[np.arange(len(node)) % draws], (weights / counts)[node]


class Mixture:
    """An equal mixture over the first axis of `centres`, one distribution for each column.

    Each part's predictor is normal around its centre with the sd in `spreads`, if it has one
    there. With `uniform_tau`, τ is uniform on (0, 1) instead.
    """

    def __init__(self, centres: Values, spreads: Values, uniform_tau: bool = False) -> None:
        self.centres, self.uniform_tau = centres, uniform_tau
        self.spreads = {name: spreads.get(name, np.zeros_like(c)) for name, c in centres.items()}
        self.is_normal, self.blurred = "skewness" not in centres, "location" in spreads
        scale_nodes, scale_weights = _rule("scale", "scale" in spreads)
        skew_nodes, skew_weights = _rule("skewness", "skewness" in spreads or uniform_tau)
        weights = np.outer(scale_weights, skew_weights)
        node, draw, self.weights = _components(weights.ravel(), len(centres["scale"]))
        of_scale, of_skewness = np.unravel_index(node[:, None], weights.shape)
        self.mu, log_sigma = centres["location"][draw], centres["scale"][draw]
        self.sigma = np.exp(log_sigma + scale_nodes[of_scale] * self.spreads["scale"][draw])
        self.blur = np.maximum(self.spreads["location"][draw], 1e-9 * np.exp(log_sigma))
        if not self.is_normal:
            normal = skew_nodes[of_skewness]
            shift = normal * self.spreads["skewness"][draw]
            if uniform_tau:
                shift = shift + special.log_ndtr(normal) - special.log_ndtr(-normal)
            self.tau = special.expit(np.clip(centres["skewness"][draw] + shift, -36, 36))
        self.columns = np.arange(centres["scale"].shape[1])

    def _average(self, y: ArrayLike, columns: Array, kind: str) -> Array:
        x = np.asarray(y) - self.mu[:, columns]
        sigma, blur = self.sigma[..., columns], self.blur[:, columns]
        sign = -1 if kind == "sf" else 1
        if self.is_normal:
            sd = np.hypot(sigma, blur)
            density = kind == "pdf"
            values = (
                np.exp(-0.5 * (x / sd) ** 2) / (sd * np.sqrt(2 * np.pi))
                if density
                else special.ndtr(sign * x / sd)
            )
        else:
            tau = self.tau[..., columns]
            if self.blurred:
                right, left = (
                    _blurred_tail(x, tau / sigma, blur),
                    _blurred_tail(-x, (1 - tau) / sigma, blur),
                )
                step = special.ndtr(sign * x / blur)
            else:
                decay = np.exp(-x * (tau - (x <= 0)) / sigma)
                right, left, step = decay * (x > 0), decay * (x <= 0), (x > 0) == (sign > 0)
            if kind == "pdf":
                values = tau * (1 - tau) / sigma * (right + left)
            else:
                values = step + sign * (tau * left - (1 - tau) * right)
        return np.asarray(self.weights @ values)

    def pdf(self, y: ArrayLike) -> Array:
        return self._average(y, self.columns, "pdf")

    def cdf(self, y: ArrayLike) -> Array:
        return np.clip(self._average(y, self.columns, "cdf"), 0, 1)

    def sf(self, y: ArrayLike) -> Array:
        return np.clip(self._average(y, self.columns, "sf"), 0, 1)

    def _lognormal(self, name: str, power: int) -> Array:
        return np.asarray(
            np.exp(power * self.centres[name] + (power * self.spreads[name]) ** 2 / 2)
        )

    def _moments(self) -> tuple[Array, Array]:
        """Each draw's mean, and its variance. The odds of τ are log-normal, as σ is."""
        mean, variance = self.centres["location"], self.spreads["location"] ** 2
        if self.is_normal:
            return mean, variance + self._lognormal("scale", 2)
        if self.uniform_tau:
            return np.full_like(mean, np.nan), np.full_like(mean, np.nan)
        odds = {power: self._lognormal("skewness", power) for power in (-2, -1, 1, 2)}
        shift = self._lognormal("scale", 1) * (odds[-1] - odds[1])
        return mean + shift, variance + 2 * self._lognormal("scale", 2) * sum(
            odds.values()
        ) - shift**2

    def mean(self) -> Array:
        return np.asarray(self._moments()[0].mean(axis=0))

    def variance(self) -> Array:
        means, variances = self._moments()
        return np.asarray(variances.mean(axis=0) + means.var(axis=0))

    def _standardised(
        self, function: Callable[[Array, Array], Array]
    ) -> tuple[Callable[..., Array], Array, Array]:
        """A function of y as one of standard units, which is what the solvers' tolerances suit."""
        location = self.centres["location"]
        centre = location.mean(axis=0)
        unit = (
            np.exp(self.centres["scale"]).mean(axis=0)
            + self.weights @ self.blur
            + location.std(axis=0)
        )

        def standard(z: Array, columns: Array) -> Array:
            flat = np.broadcast_to(columns, z.shape).astype(int).ravel()
            return function(centre[flat] + unit[flat] * np.sinh(z.ravel()), flat).reshape(z.shape)

        return standard, centre, unit

    def quantile(self, p: float) -> Array:
        kind, target = ("cdf", p) if p < 0.5 else ("sf", 1 - p)
        gap, centre, unit = self._standardised(lambda y, k: self._average(y, k, kind) - target)
        root = elementwise.find_root(
            gap, (-60.0, 60.0), args=(self.columns,), tolerances={"xatol": 1e-9}
        )
        return np.asarray(centre + unit * np.sinh(root.x))

    def mode(self) -> Array:
        if len(self.centres["location"]) == 1 and (self.is_normal or not self.blurred):
            return np.asarray(self.centres["location"][0])
        depth, centre, unit = self._standardised(lambda y, k: -self._average(y, k, "pdf"))
        start = np.zeros(len(self.columns))
        bracket = elementwise.bracket_minimum(depth, start, args=(self.columns,)).bracket
        lowest = elementwise.find_minimum(
            depth, bracket, args=(self.columns,), tolerances={"xatol": 1e-4}
        )
        return np.asarray(centre + unit * np.sinh(lowest.x))
