"""The two presets: BeQut's numbers, and priors scaled to the data."""

import warnings

import numpy as np
from scipy.linalg import block_diag

from pybequt.design import Design, Survival
from pybequt.errors import PyBeQutError, option
from pybequt.model.model import Model
from pybequt.priors.choices import Gamma
from pybequt.priors.resolved import CovariancePrior, NormalPrior, ResolvedPriors
from pybequt.support.arrays import Array, block_orthonormaliser, orthonormaliser

BEQUT_PRECISION = 0.1

# On orthonormal columns; for the location, in standard deviations of the response.
_COEFFICIENT_SD = {"location": 5.0, "scale": 3.0, "skewness": 1.5}
_TYPICAL_EFFECT_SD = {"location": 1.0, "scale": 0.5, "skewness": 0.5}
_LOG_HAZARD_SD = 2.5


def _constant_in(columns: Array) -> tuple[Array, bool]:
    """The coefficients that come closest to a constant 1, and whether they reach it."""
    basis = orthonormaliser(columns)
    coefficients = basis @ (columns @ basis).mean(axis=0)
    return coefficients, bool(np.abs(columns @ coefficients - 1).max() < 1e-6)


def auto_priors(model: Model) -> ResolvedPriors:
    """Priors on orthonormal columns, so that no choice of units or origin shows in them."""
    design = model.design
    has_intercept = _constant_in(design.rows["location"].fixed)[1]
    centre = float(design.y.mean()) if has_intercept else 0.0
    spread = float(np.sqrt(np.mean((design.y - centre) ** 2)))
    coefficients, covariances, gammas = {}, {}, {}
    for name, part in design.parts.items():
        rows, unit = design.rows[name], spread if name == "location" else 1.0
        if part.kind == "constant":
            gammas["sigma"] = Gamma(1.0, 1 / spread)
        elif part.fixed_terms:
            typical = {"location": centre, "scale": np.log(spread), "skewness": 0.0}[name]
            coefficients[name] = NormalPrior(
                typical * _constant_in(rows.fixed)[0],
                _COEFFICIENT_SD[name] * unit * orthonormaliser(rows.fixed),
            )
        if part.has_covariance:
            covariances[name] = CovariancePrior(
                basis=block_orthonormaliser(rows.random, part.blocks) * unit,
                scale=np.full(len(part.random_terms), 2 * _TYPICAL_EFFECT_SD[name] ** 2),
                # The uniform shrinkage prior: flat in every direction in which Σ is small.
                df=np.repeat(part.blocks, part.blocks) + 1.0,
                hyper_shape=1.0,
                hyper_blocks=part.blocks,
            )
    per_shape = np.zeros(0)
    if design.survival is not None:
        gammas["shape"] = Gamma(2.0, 1.0)
        coefficients["survival"] = _auto_survival(design, design.survival, centre, spread)
        per_shape = np.zeros_like(coefficients["survival"].mean)
        per_shape[0] = -np.log(design.survival.follow_up.mean())
    return ResolvedPriors("auto", coefficients, covariances, gammas, per_shape)


def _auto_survival(design: Design, survival: Survival, centre: float, spread: float) -> NormalPrior:
    """The intercept's prior is on a typical subject's log cumulative hazard at mean follow-up."""
    root = block_diag(orthonormaliser(survival.covariates), 1 / spread)
    if survival.marker is not None:
        root[0, -1] = -centre / spread
    else:
        basis = block_orthonormaliser(
            design.rows["location"].random, design.parts["location"].blocks
        )
        root = block_diag(root[:-1, :-1], np.linalg.inv(basis).T / spread)
    root[:, 0] *= 2
    return NormalPrior(np.zeros(len(root)), _LOG_HAZARD_SD * root)


def bequt_priors(model: Model, precision: float | None) -> ResolvedPriors:
    design = model.design
    if precision is None:
        precision = 0.001 if design.specification.model == "lqm" else BEQUT_PRECISION
    coefficients, covariances, gammas = {}, {}, {}
    for name, part in design.parts.items():
        own = 1.0 if name == "skewness" else precision
        if part.kind == "constant":
            gammas["sigma"] = Gamma(precision, precision)
        elif count := len(part.fixed_terms):
            coefficients[name] = NormalPrior(np.zeros(count), np.eye(count) / np.sqrt(own))
        if part.has_covariance:
            # dgamma(p, p) on a lone precision is dwish(2p, 2p).
            sizes = np.repeat(part.blocks, part.blocks)
            covariances[name] = CovariancePrior(
                basis=np.eye(len(sizes)),
                scale=np.where(sizes == 1, 2 * precision, own),
                df=np.where(sizes == 1, 2 * precision, sizes),
            )
    per_shape = np.zeros(0)
    if design.survival is not None:
        gammas["shape"] = Gamma(precision, precision)
        coefficients["survival"] = _cox_centred(design, design.survival, precision)
        per_shape = np.zeros_like(coefficients["survival"].mean)
        if "location" in coefficients:
            root = coefficients["location"].root
            coefficients["location"] = NormalPrior(_quantile_regression(design), root)
    return ResolvedPriors("bequt", coefficients, covariances, gammas, per_shape)


def _quantile_regression(design: Design) -> Array:
    from scipy.special import expit
    from statsmodels.regression.quantile_regression import QuantReg

    fixed = design.rows["location"].fixed
    basis = orthonormaliser(fixed)
    tau = float(expit(design.rows["skewness"].offset).mean())
    # Only a centre for a wide prior, so the solver's last digits do not matter.
    with warnings.catch_warnings(action="ignore"):
        return np.asarray(basis @ QuantReg(design.y, fixed @ basis).fit(q=tau).params)


def _cox_centred(design: Design, survival: Survival, precision: float) -> NormalPrior:
    from statsmodels.duration.hazard_regression import PHReg

    count = survival.covariates.shape[1]
    mean, sd = (
        np.zeros(count + len(design.association_terms)),
        np.ones(count + len(design.association_terms)),
    )
    if count > 1:
        covariates = survival.covariates[:, 1:]
        spreads = covariates.std(axis=0)
        standard = (covariates - covariates.mean(axis=0)) / spreads
        with warnings.catch_warnings(action="ignore"):
            try:
                cox = PHReg(survival.follow_up, standard, survival.event, ties="efron").fit()
                estimates, errors = cox.params, cox.bse
            except (np.linalg.LinAlgError, ValueError):
                estimates = errors = np.full(count - 1, np.inf)
        if not (errors < 100).all():
            raise PyBeQutError(
                "BeQut's priors need a Cox fit of the survival covariates, and it has no finite "
                "solution: a group may have no events. Merge levels, or use "
                f"{option('priors', 'auto')}."
            )
        mean[1:count], sd[1:count] = estimates / spreads, errors / spreads
    return NormalPrior(mean, np.diag(sd / np.sqrt(precision)))
