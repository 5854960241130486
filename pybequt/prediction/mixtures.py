"""The distribution of a measurement, averaged over draws and over unknown random effects.

A part's effects reach a row only through one normal number, so three dimensions are enough.
The scale's and skewness's are integrated by Gauss-Hermite quadrature, and given those, the
location's in closed form.
"""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike
from scipy import special
from scipy.optimize import elementwise

from pybequt.model.families.family import Family, Pairs, normal_rule
from pybequt.support.arrays import Array, Values

_NODES = {"scale": 12, "skewness": 24}
MOST_NODES = 12 * 24


def _rule(name: str, needed: bool) -> tuple[Array, Array]:
    return normal_rule(_NODES[name] if needed else 1)


def _root(covariances: Pairs, parts: list[str]) -> Pairs:
    """The lower Cholesky factor of the predictors' covariance, which may be singular."""
    root: Pairs = {}
    for k, column in enumerate(parts):
        for row in parts[k:]:
            left = covariances[row, column] - sum(root[row, c] * root[column, c] for c in parts[:k])
            if row == column:
                root[row, row] = np.sqrt(np.maximum(left, 0))
            else:
                pivot = root[column, column]
                root[row, column] = left / np.where(pivot > 0, pivot, np.inf)
    return root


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

    The predictors are normal around their centres, with the `covariances` of those parts that have
    any. With `uniform_tau`, τ is uniform on (0, 1) instead.
    """

    def __init__(
        self, family: Family, centres: Values, covariances: Pairs, uniform_tau: bool = False
    ) -> None:
        self.family = family
        self.centres = centres
        self.uniform_tau = uniform_tau
        zero = np.zeros_like(centres["scale"])
        parts = [n for n in (*_NODES, "location") if n in centres]
        self.covariances = {(a, b): covariances.get((a, b), zero) for a in parts for b in parts}
        self.is_blurred = ("location", "location") in covariances
        root = _root(self.covariances, parts)
        scale_nodes, scale_weights = _rule("scale", ("scale", "scale") in covariances)
        has_skewness = ("skewness", "skewness") in covariances or uniform_tau
        skew_nodes, skew_weights = _rule("skewness", has_skewness)
        weights = np.outer(scale_weights, skew_weights)
        node, draw, self.weights = _components(weights.ravel(), len(centres["scale"]))
        of_scale, of_skewness = np.unravel_index(node[:, None], weights.shape)
        normal = {"scale": scale_nodes[of_scale], "skewness": skew_nodes[of_skewness]}
        linear = {}
        for part, centre in centres.items():
            shifts = [z * root[part, by][draw] for by, z in normal.items() if (part, by) in root]
            linear[part] = centre[draw] + sum(shifts)
        if uniform_tau:
            linear["skewness"] += special.logit(special.ndtr(normal["skewness"]).clip(0, 1 - 1e-16))
        self.parameters = family.parameters(linear)
        self.blur = np.maximum(root["location", "location"], 1e-9 * np.exp(centres["scale"]))[draw]
        self.columns = np.arange(centres["scale"].shape[1])

    def _average(self, y: ArrayLike, columns: Array, kind: str) -> Array:
        parameters = {name: values[:, columns] for name, values in self.parameters.items()}
        if self.is_blurred:
            values = self.family.blurred(kind, np.asarray(y), parameters, self.blur[:, columns])
        else:
            values = getattr(self.family.distribution(**parameters), kind)(y)
        return np.asarray(self.weights @ values)

    def pdf(self, y: ArrayLike) -> Array:
        return self._average(y, self.columns, "pdf")

    def cdf(self, y: ArrayLike) -> Array:
        return np.clip(self._average(y, self.columns, "cdf"), 0, 1)

    def sf(self, y: ArrayLike) -> Array:
        return np.clip(self._average(y, self.columns, "sf"), 0, 1)

    def _moments(self) -> tuple[Array, Array]:
        """Each draw's mean and variance."""
        if self.uniform_tau:
            undefined = np.full_like(self.centres["location"], np.nan)
            return undefined, undefined
        return self.family.marginal_moments(self.centres, self.covariances)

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
        is_symmetric = self.family.is_symmetric and not self.covariances["location", "scale"].any()
        if len(self.centres["location"]) == 1 and (is_symmetric or not self.is_blurred):
            return np.asarray(self.centres["location"][0])
        depth, centre, unit = self._standardised(lambda y, k: -self._average(y, k, "pdf"))
        start = np.zeros(len(self.columns))
        bracket = elementwise.bracket_minimum(depth, start, args=(self.columns,)).bracket
        lowest = elementwise.find_minimum(
            depth, bracket, args=(self.columns,), tolerances={"xatol": 1e-4}
        )
        return np.asarray(centre + unit * np.sinh(lowest.x))
