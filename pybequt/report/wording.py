"""What a model's numbers mean, in a few words, and a paragraph for a paper's methods."""

from collections.abc import Iterator

import pandas as pd

from pybequt.design import Design
from pybequt.design.statement import NO_SKEWNESS, UNIFORM_SKEWNESS
from pybequt.errors import order_text
from pybequt.model.parameters import HAZARD, Parameter
from pybequt.posterior.record import Record
from pybequt.support.version import __version__
from pybequt.uncertainty.choice import Uncertainty

# The heading of σ and the covariances under a given τ.
TUNING = "Working likelihood (tuning only)"
_FAMILIES = {"al": "an asymmetric Laplace", "normal": "a normal", "t": "a two-piece t"}
_REFERENCES = {
    "Barbieri et al. 2025": (
        "Barbieri A et al. (2025). Asymmetric Laplace distribution regression model for fitting "
        "heterogeneous longitudinal response. arXiv:2512.12362."
    ),
    "Yu and Moyeed 2001": (
        "Yu K, Moyeed RA (2001). Bayesian quantile regression. Statistics & Probability Letters "
        "54, 437-447."
    ),
    "Wood 2017": (
        "Wood SN (2017). Generalized Additive Models: An Introduction with R, 2nd edition. Chapman "
        "and Hall/CRC."
    ),
    "Plummer 2003": (
        "Plummer M (2003). JAGS: a program for analysis of Bayesian graphical models using Gibbs "
        "sampling. Proceedings of the 3rd International Workshop on Distributed Statistical "
        "Computing."
    ),
    "Vehtari et al. 2021": (
        "Vehtari A, Gelman A, Simpson D, Carpenter B, Bürkner P-C (2021). Rank-normalization, "
        "folding, and localization: an improved R-hat for assessing convergence of MCMC. Bayesian "
        "Analysis 16, 667-718."
    ),
}


def location_meaning(design: Design) -> str:
    specification = design.specification
    if isinstance(specification.tau, str):
        return "quantile"
    if specification.tau is not None:
        return "median" if specification.tau == 0.5 else f"{order_text(specification.tau)}-quantile"
    return "mean" if specification.family_name == "normal" else "mode"


def heading(design: Design, part: str) -> str:
    """In ASCII, so that any terminal and any LaTeX can print it."""
    is_normal = design.specification.family_name == "normal"
    scale = "sd" if is_normal else "sigma"
    if design.parts["scale"].kind != "constant":
        scale = f"log {scale}"
    elif not is_normal:
        scale = "sigma, not the sd"
    meanings = {
        "location": location_meaning(design),
        "scale": scale,
        "skewness": "logit tau",
        "tails": "degrees of freedom",
        HAZARD: "log hazard",
    }
    return part.capitalize() + (f" ({meanings[part]})" if part in meanings else "")


def heading_of(uncertainty: Uncertainty, parameter: Parameter) -> str:
    is_tuning = uncertainty.kind_of(parameter) == "none"
    return TUNING if is_tuning else heading(uncertainty.posterior.design, parameter.part)


def _model(design: Design) -> Iterator[str]:
    specification = design.specification
    subjects = f" in {len(design.subjects):,} groups ({design.group})" if design.group else ""
    dropped = f", after leaving out {design.dropped:,} incomplete rows" if design.dropped else ""
    measurements = f"{len(design.y):,} measurements of {design.response_name}"
    yield f"We analysed {measurements}{subjects}{dropped}."
    kind = "mixed model" if design.group else "regression"
    if specification.tau is None:
        family = _FAMILIES.get(specification.family_name, f"a {specification.family_name}")
        if specification.skewness == NO_SKEWNESS:
            family = family.replace("two-piece", "Student's").replace("an asymmetric", "a")
        yield (
            f"We fitted a Bayesian {kind} with {family} distribution, in the framework of "
            "distribution regression (Barbieri et al. 2025)."
        )
    else:
        yield (
            f"We fitted a Bayesian quantile {kind} with an asymmetric Laplace working likelihood "
            "(Yu and Moyeed 2001; Barbieri et al. 2025)."
        )
    formulas = [f"{specification.formula} for the {location_meaning(design)}"]
    if specification.scale:
        formulas.append(f"{specification.scale} for the logarithm of the scale")
    if specification.skewness not in (None, NO_SKEWNESS, UNIFORM_SKEWNESS):
        formulas.append(f"{specification.skewness} for the logit of the share below the mode")
    effects = ", with normal random effects" if design.group else ""
    yield f"In lme4's notation, the model was {'; '.join(formulas)}{effects}."
    if specification.tau is not None:
        kind = "conditional on the random effects" if design.group else "that of the population"
        yield f"The quantile was {kind}."
    if weights := design.response_encoder.weights:
        yield (
            f"Each row's log-likelihood was weighted by {weights.expression.label}, scaled to a "
            "mean of 1."
        )
    if design.cluster is not None:
        clusters = f"{design.cluster.max() + 1:,} clusters ({specification.cluster})"
        yield f"Robust errors allowed for dependence within {clusters}."
    if design.smooth_parts:
        yield (
            "Each s() was a cubic regression spline with a penalty on its curvature, whose "
            "strength was estimated with the other parameters (Wood 2017)."
        )
    if specification.skewness == UNIFORM_SKEWNESS:
        yield "Each subject's share below the mode had a uniform distribution."
    if censored := design.response.is_censored.sum():
        yield f"{censored:,} censored values contributed the probability of passing their limit."
    if design.is_autocorrelated:
        yield (
            f"Serial dependence along {specification.autocorrelation} followed a Gaussian copula "
            f"with exponential decay, {'with' if specification.nugget else 'without'} a nugget."
        )
    if survival := design.survival:
        hazards = "cause-specific hazards" if survival.causes > 1 else "hazards"
        baseline = "penalised spline" if specification.baseline == "spline" else "Weibull"
        features = " and ".join(specification.associations).replace("shared", "random effects")
        yield (
            f"It was fitted jointly with a proportional {hazards} model, {specification.survival}, "
            f"which had a {baseline} baseline and depended on the marker's {features}."
        )
    if specification.truncation:
        yield f"Delayed entry was treated by {specification.truncation} truncation."


def _computation(record: Record, table: pd.DataFrame) -> Iterator[str]:
    preset, _, own = record.priors.label.partition(", with own priors for ")
    priors = "those of the R package BeQut" if preset == "bequt" else "weak and scaled to the data"
    yield f"The priors were {priors}{f', except for those of {own}' if own else ''}."
    schedule = record.schedule
    sampler = "JAGS (Plummer 2003)" if record.engine == "jags" else "its compiled sampler"
    chains = "1 chain" if schedule.chains == 1 else f"{schedule.chains} chains"
    kept = f"one in {schedule.thin} of the rest" if schedule.thin > 1 else "the rest"
    yield (
        f"With pybequt {__version__} and {sampler}, we ran {chains} of {schedule.iterations:,} "
        f"iterations, discarded the first {schedule.burnin:,}, and kept {kept}."
    )
    yield (
        f"The largest R-hat was {table['r_hat'].max():.3f} and the smallest bulk effective sample "
        f"size {table['ess_bulk'].min():,.0f} (Vehtari et al. 2021)."
    )


def _reporting(uncertainty: Uncertainty) -> Iterator[str]:
    medians = "" if uncertainty.follows_bequt else " of coefficients, and medians of the rest"
    yield f"We report posterior means{medians}."
    if (sandwich := uncertainty.sandwich) is None:
        of_whom = "of the coefficients " if uncertainty.hides_tuning else ""
        yield f"The 95% intervals {of_whom}are equal-tailed credible intervals."
        return
    if sandwich.bias.any():
        yield (
            "The slopes of the location were corrected for the bias that arises where the spread "
            "changes with a covariate and rows are few."
        )
    others = "" if uncertainty.hides_tuning else "; those of any variances are credible intervals"
    yield (
        "The 95% intervals of the coefficients come from a sandwich of the posterior covariance "
        f"and the scores of independent units, with a correction for their leverage and "
        f"Student's t{others}."
    )


def methods_text(
    uncertainty: Uncertainty, record: Record, table: pd.DataFrame, checks: pd.DataFrame
) -> str:
    """The paragraph, and after a blank line its references, one a line."""
    design = uncertainty.posterior.design
    sentences = [*_model(design), *_computation(record, table), *_reporting(uncertainty)]
    if failed := checks.index[~checks["passes"]].tolist():
        sentences.append(f"Checks of the residuals found departures in: {', '.join(failed)}.")
    else:
        sentences.append("Checks of the residuals found no departure from the model.")
    paragraph = " ".join(sentences)
    cited = [reference for key, reference in _REFERENCES.items() if key in paragraph]
    return "\n".join([paragraph, "", *sorted(cited)])
