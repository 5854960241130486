"""Sandwich errors for the coefficients, for when the AL is only a working likelihood.

With C the posterior covariance of the population parameters and sᵢ cluster i's centred marginal
score, the sandwich is C·(Σ sᵢsᵢᵀ)·C.

A smooth's prior, of precision P, keeps its share C·P·C, which stands for the bias of smoothing.
"""

from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from scipy import special

from pybequt.assessment.cluster_scores import cluster_scores, penalty_root
from pybequt.assessment.leverage import CLUSTERS_THAT_COUNT, Leverage
from pybequt.assessment.slope_bias import Bias, slope_bias
from pybequt.design import Design
from pybequt.posterior.posterior import Posterior
from pybequt.posterior.summaries import interval_labels, interval_orders
from pybequt.support.arrays import (
    Array,
    chunks,
)

# The estimate of a slope's bias is approximate, and this share of it counts as a further error.
_DOUBT_OF_BIAS = 0.25


class RobustInterval(NamedTuple):
    """For each contrast. `below` and `above` are the interval's ends less the posterior mean."""

    sd: Array
    below: Array
    above: Array
    bias: Array


class RobustCoefficients(NamedTuple):
    """One part's, on orthonormal columns: the user's coefficients are `basis` times these.

    `covariance` is the posterior's, and `influence` each cluster's on the estimates, with
    further rows for any smooths' prior. `dominant` holds its largest rows if the fit has stated
    clusters or weights, and otherwise none.
    """

    basis: Array
    covariance: Array
    influence: Array
    dominant: Array
    leverage: Leverage
    bias: Bias | None

    def degrees(self, contrasts: Array) -> Array:
        """No more than the effective number of clusters that make up the variance, less one.

        In a tail, or under unequal weights, a few clusters can do so whatever their leverage.
        """
        by_leverage = self.leverage.degrees(contrasts)
        if not len(self.dominant):
            return by_leverage
        variances = np.maximum(_variances(contrasts, self.influence.T @ self.influence), 1e-300)
        concentration = np.empty(len(contrasts))
        for piece in chunks(len(contrasts), len(self.dominant)):
            shares = (self.dominant @ contrasts[piece].T) ** 2 / variances[piece]
            concentration[piece] = (shares**2).sum(axis=0)
        by_influence = np.maximum(1 / np.maximum(concentration, 1e-9) - 1, 2)
        return np.asarray(np.minimum(by_leverage, by_influence))

    def posterior_variance(self, contrasts: Array) -> Array:
        return _variances(contrasts, self.covariance)

    @property
    def corrected_covariance(self) -> Array:
        """Of the estimates less any bias."""
        if self.bias is None:
            return np.asarray(self.influence.T @ self.influence)
        corrected = self.influence - self.bias.influence
        doubt = _DOUBT_OF_BIAS * self.bias.estimate
        return np.asarray(corrected.T @ corrected + np.outer(doubt, doubt))

    def interval(self, contrasts: Array, level: float) -> RobustInterval:
        sd = np.sqrt(_variances(contrasts, self.influence.T @ self.influence))
        student = special.stdtrit(self.degrees(contrasts), interval_orders(level)[1])
        if self.bias is None:
            return RobustInterval(sd, -sd * student, sd * student, np.zeros(len(sd)))
        bias = contrasts @ self.bias.estimate
        reach = np.sqrt(_variances(contrasts, self.corrected_covariance)) * student
        # The correction assumes that the spread is linear, so the plain estimate stays inside.
        margin = sd * student / 3
        return RobustInterval(
            sd, np.minimum(-bias - reach, -margin), np.maximum(reach - bias, margin), bias
        )


# By part.
Sandwich: TypeAlias = dict[str, RobustCoefficients]


def _variances(contrasts: Array, covariance: Array) -> Array:
    return np.asarray(np.maximum(((contrasts @ covariance) * contrasts).sum(axis=1), 0))


def _dominant_rows(design: Design, influence: Array) -> Array:
    count = CLUSTERS_THAT_COUNT if design.is_weighted or design.cluster is not None else 0
    return np.asarray(influence[np.argsort(-(influence**2).sum(axis=1))[:count]])


def sandwich_of(posterior: Posterior) -> Sandwich:
    of_clusters = cluster_scores(posterior)
    posterior, values, pieces, leverages = of_clusters
    scores = of_clusters.centred_scores
    draws = np.hstack([piece.draws - piece.draws.mean(axis=0) for piece in pieces.values()])

    sandwich = {}
    for parameter in posterior.model.population:
        if parameter.kind != "coefficients":
            continue
        coefficients = pieces[parameter.name].draws
        deviations = coefficients - coefficients.mean(axis=0)
        basis = posterior.design.fixed_basis(parameter.part)
        covariance = deviations.T @ deviations / (len(draws) - 1)
        of_data = scores @ (draws.T @ deviations / (len(draws) - 1))
        of_prior = (
            penalty_root(posterior, posterior.design.parts[parameter.part], basis) @ covariance
        )
        sandwich[parameter.part] = RobustCoefficients(
            basis=basis,
            covariance=covariance,
            influence=np.vstack([of_data, of_prior]),
            dominant=_dominant_rows(posterior.design, of_data),
            leverage=leverages[parameter.part],
            bias=slope_bias(posterior, values) if parameter.part == "location" else None,
        )
    return sandwich


def robust_columns(posterior: Posterior, sandwich: Sandwich, level: float) -> pd.DataFrame:
    """`robust_sd` and the interval for each coefficient, with any bias in `attrs["bias"]`."""
    rows: dict[str, tuple[float, ...]] = {}
    biases = {}
    for parameter in posterior.model.population:
        if parameter.kind != "coefficients":
            continue
        coefficients = sandwich[parameter.part]
        sd, below, above, bias = coefficients.interval(coefficients.basis, level)
        mean = posterior.draws.population[parameter.key].mean(axis=(0, 1))
        for k, (name, _) in enumerate(parameter.entries()):
            rows[name] = sd[k], mean[k] + below[k], mean[k] + above[k]
            if abs(bias[k]) > sd[k]:
                biases[name] = float(bias[k])
    columns = [f"robust_{label}" for label in ("sd", *interval_labels(level))]
    table = pd.DataFrame.from_dict(rows, "index", float, columns)
    table.attrs["bias"] = biases
    return table


def bias_caution(table: pd.DataFrame) -> str | None:
    """What to say of the biases, in a table of robust intervals, that exceed a standard error."""
    if not (biases := table.attrs.get("bias")):
        return None
    sizes = ", ".join(f"{name} by about {size:+.2g}" for name, size in biases.items())
    return (
        "The spread changes with the covariates, and subjects have few rows, which biases "
        f"{sizes}. The robust intervals allow for that; the means do not. An lslqmm with those "
        "covariates in its scale avoids most of the bias."
    )
