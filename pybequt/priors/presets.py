"""The presets: BeQut's numbers, and priors scaled to the data."""

import numpy as np
from scipy.linalg import block_diag

from pybequt.design import Design, Survival
from pybequt.errors import PyBeQutError, ignoring, option
from pybequt.model.effects import EffectBlock
from pybequt.model.model import Model
from pybequt.priors.choices import Gamma
from pybequt.priors.resolved import CovariancePrior, NormalPrior, ResolvedPriors
from pybequt.support.arrays import Array, block_orthonormaliser, orthonormaliser

BEQUT_PRECISION = 0.1

# On orthonormal columns; for the location, in standard deviations of the response.
_COEFFICIENT_SD = {"location": 5.0, "scale": 3.0, "skewness": 1.5}
# The prior median of an effect's sd; for the location, in sds of what the fixed effects leave.
_TYPICAL_EFFECT_SD = 0.5
_LOG_HAZARD_SD = 2.5
# The scale of the prior of a smooth's sd, in the same units. Sharp bends need an sd far above the
# curve's own size.
_SMOOTH_SCALE = 2.5


def _constant_in(columns: Array) -> tuple[Array, bool]:
    """The coefficients that come closest to a constant 1, and whether they reach it."""
    basis = orthonormaliser(columns)
    coefficients = basis @ (columns @ basis).mean(axis=0)
    return coefficients, bool(np.abs(columns @ coefficients - 1).max() < 1e-6)


def _from_the_table(model: Model) -> dict[str, Gamma]:
    return {p.name: Gamma(*p.gamma_prior) for p in model.population if p.gamma_prior}


def _smooth_scales(design: Design) -> dict[str, float]:
    units = {"location": float(design.y.std()), "scale": 1.0, "skewness": 1.0}
    return {part.name: _SMOOTH_SCALE * units[part.name] for part in design.smooth_parts}


def centre_and_spread(design: Design) -> tuple[float, float]:
    """The response's mean and sd; without an intercept, 0 and its root mean square."""
    has_intercept = _constant_in(design.unpenalised_columns("location"))[1]
    centre = float(design.y.mean()) if has_intercept else 0.0
    return centre, float(np.sqrt(np.mean((design.y - centre) ** 2)))


def auto_priors(model: Model) -> ResolvedPriors:
    """Priors on orthonormal columns, so that no choice of units or origin shows in them."""
    design = model.design
    centre, spread = centre_and_spread(design)
    coefficients = {}
    gammas = {}
    for name, part in design.parts.items():
        fixed = design.unpenalised_columns(name)
        unit = spread if name == "location" else 1.0
        if part.kind == "constant":
            gammas["sigma"] = Gamma(1.0, 1 / spread)
        elif part.fixed_terms:
            typical = {"location": centre, "scale": np.log(spread), "skewness": 0.0}[name]
            coefficients[name] = NormalPrior(
                typical * _constant_in(fixed)[0],
                _COEFFICIENT_SD[name] * unit * orthonormaliser(fixed),
            )
    covariances = {block.key: _half_cauchy_sds(design, block) for block in model.normal_blocks}
    per_shape = np.zeros(0)
    if survival := design.survival:
        # On a scale such as age, the times lie far from 0 and close together, and shapes are large.
        rate = np.clip(np.log(survival.follow_up).std(), 0.01, 1) if survival.entry.any() else 1
        gammas["shape"] = Gamma(2.0, float(rate))
        coefficients["survival"] = _auto_survival(model, survival, centre, spread)
        per_shape = np.zeros_like(coefficients["survival"].mean)
        per_shape[0] = -np.log(survival.follow_up.mean())
    gammas |= _from_the_table(model)
    return ResolvedPriors(
        "auto", coefficients, covariances, gammas, per_shape, _smooth_scales(design)
    )


def _half_cauchy_sds(design: Design, block: EffectBlock) -> CovariancePrior:
    """Huang and Wand's prior with one degree of freedom, which is flat in each small sd.

    With their two, it would pull strong correlations towards 0 and hold back a large sd.
    """
    return CovariancePrior(
        basis=effect_basis(design, block, residual_sd(design)),
        scale=np.full(block.size, 2 * _TYPICAL_EFFECT_SD**2),
        df=np.repeat(block.sizes, block.sizes).astype(float),
        hyper_shape=0.5,
        hyper_blocks=half_t_blocks(block),
    )


def half_t_blocks(block: EffectBlock) -> tuple[int, ...]:
    """An uncertain scale for each effect.

    With the effects of three or more categories, that would depend on their order, so there the
    whole scale matrix is uncertain.
    """
    encoders = [encoder for part in block.parts.values() for encoder in part.random]
    variables = [variable for encoder in encoders for variable in encoder.variables.values()]
    has_categories = any(len(variable.levels or ()) > 2 for variable in variables)
    return block.sizes if has_categories else (1,) * block.size


def residual_sd(design: Design) -> float:
    """What the location's fixed effects leave of the response."""
    columns = design.rows["location"].fixed @ design.fixed_basis("location")
    residuals = design.y - columns @ (design.y @ columns / len(columns))
    return float(np.sqrt(np.mean(residuals**2)))


def effect_basis(design: Design, block: EffectBlock, response_unit: float) -> Array:
    """From effects on orthonormal columns, with the location's in that unit, to the user's."""
    by_part = {}
    for name, part in block.parts.items():
        rows = design.rows[name]
        random = rows.others[block.name(name)].random if block.suffix else rows.random
        unit = response_unit if name == "location" else 1.0
        by_part[name] = block_orthonormaliser(random, part.blocks) * unit
    return block.matrix(by_part)


def _auto_survival(model: Model, survival: Survival, centre: float, spread: float) -> NormalPrior:
    """The intercept's prior is on a typical subject's log cumulative hazard at mean follow-up."""
    design = model.design
    span = float((survival.follow_up - survival.entry).mean())
    # A typical value of each feature, and a large change in it.
    usual = {"value": (centre, spread), "slope": (0.0, spread / span)}
    usual |= {"scale": (float(np.log(spread)), 1.0), "skewness": (0.0, 1.0)}
    root = orthonormaliser(survival.covariates)
    for name in design.specification.associations:
        if name in usual:
            root = block_diag(root, 1 / usual[name][1])
            root[0, -1] = -usual[name][0] / usual[name][1]
            continue
        for part in design.parts.values():
            if not part.random:
                continue
            basis = block_orthonormaliser(design.rows[part.name].random, part.blocks)
            unit = spread if part.name == "location" else 1.0
            root = block_diag(root, np.linalg.inv(basis).T / unit)
    root[:, 0] *= 2
    return NormalPrior(np.zeros(len(root)), _LOG_HAZARD_SD * root)


def bequt_priors(model: Model, precision: float | None) -> ResolvedPriors:
    design = model.design
    if precision is None:
        precision = 0.001 if design.specification.model == "lqm" else BEQUT_PRECISION
    precisions = {"location": precision, "scale": precision, "skewness": 1.0}
    coefficients = {}
    covariances = {}
    gammas = {}
    for name, part in design.parts.items():
        if part.kind == "constant":
            gammas["sigma"] = Gamma(precision, precision)
        elif part.fixed_terms:
            count = part.unpenalised.stop
            root = np.eye(count) / np.sqrt(precisions[name])
            coefficients[name] = NormalPrior(np.zeros(count), root)
    for block in model.normal_blocks:
        by_part = {n: np.full(len(places), precisions[n]) for n, places in block.places.items()}
        # dgamma(p, p) on a lone precision is dwish(2p, 2p).
        sizes = np.repeat(block.sizes, block.sizes)
        covariances[block.key] = CovariancePrior(
            basis=np.eye(len(sizes)),
            scale=np.where(sizes == 1, 2 * precision, block.stacked(by_part)),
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
    gammas |= _from_the_table(model)
    return ResolvedPriors(
        "bequt", coefficients, covariances, gammas, per_shape, _smooth_scales(design)
    )


def _quantile_regression(design: Design) -> Array:
    from scipy.special import expit
    from statsmodels.regression.quantile_regression import QuantReg
    from statsmodels.tools.sm_exceptions import ModelWarning

    fixed = design.unpenalised_columns("location")
    basis = orthonormaliser(fixed)
    skewness = design.rows.get("skewness")
    tau = float(expit(skewness.offset).mean()) if skewness else 0.5
    # Only a centre for a wide prior, so the solver's last digits do not matter.
    with ignoring(ModelWarning), np.errstate(all="ignore"):
        return np.asarray(basis @ QuantReg(design.y, fixed @ basis).fit(q=tau).params)


def _cox_centred(design: Design, survival: Survival, precision: float) -> NormalPrior:
    from statsmodels.duration.hazard_regression import PHReg
    from statsmodels.tools.sm_exceptions import ModelWarning

    count = survival.covariates.shape[1]
    mean = np.zeros(count + len(design.association_terms))
    sd = np.ones_like(mean)
    # One prior serves every cause, so with several there is no Cox fit to centre it on.
    if count > 1 and survival.causes == 1:
        covariates = survival.covariates[:, 1:]
        spreads = covariates.std(axis=0)
        standard = (covariates - covariates.mean(axis=0)) / spreads
        with ignoring(ModelWarning), np.errstate(all="ignore"):
            try:
                entry = survival.entry if survival.entry.any() else None
                cox = PHReg(survival.follow_up, standard, survival.event, entry, ties="efron").fit()
                estimates = cox.params
                errors = cox.bse
            except (np.linalg.LinAlgError, ValueError):
                estimates = errors = np.full(count - 1, np.inf)
        if not (errors < 100).all():
            raise PyBeQutError(
                "BeQut's priors need a Cox fit of the survival covariates, and it has no finite "
                "solution: a group may have no events. Merge levels, or use "
                f"{option('priors', 'auto')}."
            )
        mean[1:count] = estimates / spreads
        sd[1:count] = errors / spreads
    return NormalPrior(mean, np.diag(sd / np.sqrt(precision)))
