"""Whether the residuals have the family's skewness and tails.

With autocorrelation these are the marginal residuals, since a copula can bend a wrong family.
"""

from collections.abc import Iterator

import numpy as np
from scipy import special

from pybequt.assessment.assumptions.evidence import (
    LARGEST_SCORE,
    Departure,
    Finding,
    ResidualDraws,
    judge,
    p_value,
    standard_residuals,
)
from pybequt.design import Design
from pybequt.design.statement import NO_SKEWNESS
from pybequt.errors import option
from pybequt.support.arrays import Array

# Either changes a tail of 1% by a quarter or more.
_SKEWNESS_LIMIT = 0.25
_KURTOSIS_LIMIT = 0.4
# These two are about as large as each other at the 0.9-quantile.
_SD_LIMIT = 0.1
_SHARE_LIMIT = 0.03
_ORDERS = (0.1, 0.5, 0.9)


def _remedy(design: Design, is_skewed: bool, has_heavy_tails: bool) -> str:
    specification = design.specification
    family = specification.family_name
    steps = []
    if family == "al" or (family == "normal" and (is_skewed or has_heavy_tails)):
        steps.append(("" if design.survival else "drm with ") + option("family", "t"))
    if is_skewed and specification.skewness in (None, NO_SKEWNESS):
        steps.append(f"{option('skewness', '~ 1')}, under which the location is the mode")
    if steps:
        return f"Use {' and '.join(steps)}."
    quantiles = "fit each quantile with a given tau, which assumes no shape"
    if is_skewed:
        return f"No family here has that shape. Transform the response, or {quantiles}."
    return f"No family here has such tails, so {quantiles}."


def _mean_of(
    terms: Array, residuals: ResidualDraws, variance: float, degree: int
) -> tuple[float, float]:
    """Of draws × rows, with its p-value. The terms are about a polynomial of this degree."""
    inflation = residuals.variance_inflation(np.ones((terms.shape[1], 1)), degree).item()
    return residuals.mean_of(terms.mean(axis=0), variance * inflation)


def _spread(residuals: ResidualDraws) -> tuple[float, float]:
    """The sd and its p-value. A copula can stretch a wrong family, to keep rows near its mode."""
    squares = (np.clip(residuals.scores, -LARGEST_SCORE, LARGEST_SCORE) ** 2).mean(axis=0)
    variance = float(np.average(squares, weights=residuals.weight))
    inflation = residuals.variance_inflation(np.ones((len(squares), 1)), degree=2).item()
    # By Wilson and Hilferty, the cube root of a variance is nearly normal.
    distance = 3 * (np.cbrt(variance) - 1)
    p = p_value(distance, squares - variance, residuals.clusters, 2 * inflation, residuals.weight)
    return np.sqrt(variance), p


def _departures(residuals: ResidualDraws) -> Iterator[Departure]:
    # A bent family shifts and narrows the scores, which must not hide their shape.
    z = standard_residuals(residuals)
    square = z * z
    # Hermite's polynomials, whose means are 0 and whose variances are 3! and 4! under the normal.
    skewness, p_skewness = _mean_of(z * (square - 3), residuals, variance=6, degree=3)
    kurtosis, p_kurtosis = _mean_of(square * (square - 6) + 3, residuals, variance=24, degree=4)
    is_skewed = abs(skewness) > _SKEWNESS_LIMIT / 2 and p_skewness < 0.01
    consequence = (
        "Tail risks will be wrong, and subjects can seem to differ in spread or skewness where "
        f"they do not. {_remedy(residuals.design, is_skewed, kurtosis > 0)}"
    )
    found = f"The residuals are skewed to the {'right' if skewness > 0 else 'left'} of the family."
    yield Departure("skewness", skewness, _SKEWNESS_LIMIT, p_skewness, f"{found} {consequence}")

    found = f"The tails are {'heavier' if kurtosis > 0 else 'lighter'} than the family's."
    advice = f"{found} {consequence}"
    yield Departure("excess kurtosis", kurtosis, _KURTOSIS_LIMIT, p_kurtosis, advice)

    sd, p = _spread(residuals)
    found = f"The residuals have an sd of {sd:.2f}, where the model expects 1."
    yield Departure("excess sd", sd - 1, _SD_LIMIT, p, f"{found} {consequence}")

    for order in _ORDERS:
        is_below = residuals.scores < special.ndtri(order)
        excess, p = _mean_of(is_below - order, residuals, order * (1 - order), degree=1)
        found = f"{order + excess:.0%} of the rows lie below their fitted {order}-quantile."
        measure = f"excess share below the {order}-quantile"
        yield Departure(measure, excess, _SHARE_LIMIT, p, f"{found} {consequence}")


def check_shape(residuals: ResidualDraws) -> Finding:
    return judge([] if residuals.has_given_tau else list(_departures(residuals)))
