"""The bias of a quantile's slopes where the spread changes with a covariate and rows are few.

If the errors are s(x)·ε with s linear in x, the τ-quantile's slopes are those of the mean plus
q times those of s, where q is ε's τ-quantile. The fit takes its q from the rows that lie on the
subjects' fitted lines, and with few rows those are less extreme. The bias is the fit's linear
response to that shortfall, (s(x) − mean s)·(ε − q).
"""

from typing import NamedTuple, cast

import numpy as np
from scipy import stats

from pybequt.design import Design
from pybequt.model.predictors import draw_count, predictors, take
from pybequt.posterior.posterior import Posterior
from pybequt.support.arrays import (
    Array,
    Values,
    chunks,
    matrix_root,
    orthonormaliser,
    products_by_level,
)

# Estimating the bias adds noise, so it is done only where a change of spread is this significant.
_TEST_LEVEL = 0.01
_REWEIGHTINGS, _DECONVOLUTIONS, _SIMULATED_ROWS = 8, 6, 20_000
# A linear spread could reach zero; it is kept above this share of its mean.
_LEAST_SPREAD = 0.2


class Bias(NamedTuple):
    """Of each of the location's coefficients, with each subject's influence on the estimate."""

    estimate: Array
    influence: Array


class _MixedRegression:
    """Weighted least squares on the location's columns, with the effects' covariance known."""

    def __init__(self, posterior: Posterior, fixed: Array, weight: Array) -> None:
        self.subject, self.fixed, self.weight = posterior.design.subject, fixed, weight[:, None]
        self.random = posterior.design.rows["location"].random
        own = products_by_level(self.subject, self.random * self.weight, self.random)
        self.covariance = posterior.draws.population["Sigma_b"].mean(axis=(0, 1))
        self.uncertainty = np.linalg.inv(own + np.linalg.inv(self.covariance))

    def _less_effects(self, columns: Array) -> Array:
        pull = products_by_level(self.subject, self.random * self.weight, columns)
        effects = (self.uncertainty @ pull)[self.subject]
        return np.asarray(columns - np.einsum("ja,jab->jb", self.random, effects))

    def coefficients(self, columns: Array) -> Array:
        weighted = (self._less_effects(self.fixed) * self.weight).T
        return np.linalg.solve(weighted @ self.fixed, weighted @ columns)

    def residuals(self, columns: Array) -> Array:
        return self._less_effects(columns - self.fixed @ self.coefficients(columns))

    def shrinkage(self) -> Array:
        """The sd of each residual over that of its error."""
        own = np.einsum("ja,jab,jb->j", self.random, self.uncertainty[self.subject], self.random)
        return np.asarray(np.sqrt(np.maximum(1 - own * self.weight[:, 0], 0.01)))


def _errors(regression: _MixedRegression, standardised: Array) -> Array:
    """Quantiles of the errors whose standardised residuals would be distributed as these.

    A residual mixes in its subject's other errors, which hides some of their skewness.
    """
    rng, sd, random = np.random.default_rng(0), regression.weight**-0.5, regression.random
    copies = max(1, _SIMULATED_ROWS // len(sd))
    ranks = rng.permutation(len(sd) * copies).reshape(-1, copies)
    effects = rng.standard_normal((len(regression.uncertainty), random.shape[1], copies))
    effects = (matrix_root(regression.covariance) @ effects)[regression.subject]
    level, unit = np.einsum("ja,jab->jb", random, effects), sd * regression.shrinkage()[:, None]
    errors = observed = np.sort(standardised).repeat(copies)
    for _ in range(_DECONVOLUTIONS):
        simulated = regression.residuals(level + sd * errors[ranks]) / unit
        errors = np.sort(errors + observed - np.sort(simulated, axis=None))
    return errors


def _density_at_the_line(posterior: Posterior, values: Values) -> Array:
    """Each row's weight in the fit: the posterior density of its residual at 0, over σ."""
    design = posterior.design
    weight = np.empty(len(design.y))
    for piece in chunks(len(weight), 4 * draw_count(values)):
        linear = predictors(values, take(design.rows, piece), design.subject[piece])
        residual = design.y[piece] - linear["location"]
        width = np.maximum(residual.std(axis=0) / 3, 1e-9 * design.y.std())
        kernel = np.exp(-0.5 * (residual / width) ** 2 - linear["scale"])
        weight[piece] = kernel.mean(axis=0) / (width * np.sqrt(2 * np.pi))
    return weight


def can_estimate_bias(design: Design) -> bool:
    """It needs one τ, one grouping factor and no censored rows."""
    is_censored = design.side is not None and design.side.any()
    return isinstance(design.specification.tau, float) and not design.factors and not is_censored


def slope_bias(posterior: Posterior, values: Values) -> Bias | None:
    """None where the spread is not seen to change, and for models that this does not cover."""
    design = posterior.design
    rows, subjects = design.rows["location"], len(design.subjects)
    if not can_estimate_bias(design) or not rows.random.size or not rows.fixed.size:
        return None
    tau = cast(float, design.specification.tau)
    basis = orthonormaliser(rows.fixed)
    fixed = rows.fixed @ basis
    axes, sizes, _ = np.linalg.svd(fixed - fixed.mean(axis=0), full_matrices=False)
    # Centred columns of length 1, without the intercept.
    centred = axes[:, sizes > 1e-6 * np.sqrt(len(fixed))]
    if not 0 < (count := centred.shape[1]) < subjects - 1:
        return None

    spread = np.full(len(fixed), design.y.std() / 2)
    for _ in range(_REWEIGHTINGS):
        of_mean = _MixedRegression(posterior, fixed, spread**-2)
        residual = of_mean.residuals(design.y[:, None])[:, 0]
        restored = residual / of_mean.shrinkage()
        size = np.abs(restored)
        slopes = centred.T @ size
        usual = size.mean() + centred @ slopes
        floored = np.maximum(usual, _LEAST_SPREAD * size.mean())
        to_sd = np.sqrt(np.mean((restored / floored) ** 2))
        spread = to_sd * floored
    influence = products_by_level(design.subject, centred, (size - usual)[:, None])[..., 0]
    wald = slopes @ np.linalg.pinv(influence.T @ influence) @ slopes
    hotelling = wald * (subjects - count) / (count * subjects)
    if not stats.f(count, subjects - count).sf(hotelling) < _TEST_LEVEL:
        return None

    shortfall = (residual / spread - np.quantile(_errors(of_mean, restored / spread), tau))[:, None]
    of_quantile = _MixedRegression(posterior, fixed, _density_at_the_line(posterior, values))
    response = to_sd * basis @ of_quantile.coefficients(centred * shortfall)
    return Bias(response @ slopes, influence @ response.T)
