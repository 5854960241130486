"""A preset and a user's own choices make the priors of a design."""

from dataclasses import replace
from typing import Any

import numpy as np

from pybequt.arrays import Array, block_slices
from pybequt.design import Design, Part
from pybequt.design.alignment import by_term
from pybequt.errors import PyBeQutError, listed, nearest
from pybequt.priors.choices import Gamma, InverseWishart, Normal, Priors
from pybequt.priors.presets import auto_priors, bequt_priors
from pybequt.priors.resolved import CovariancePrior, NormalPrior, ResolvedPriors


def resolve_priors(priors: str | Priors, design: Design) -> ResolvedPriors:
    if not isinstance(priors, Priors):
        if not isinstance(priors, str) or priors not in ("auto", "bequt"):
            raise PyBeQutError(f"priors must be 'auto', 'bequt' or a Priors; got {priors!r}.")
        priors = Priors(preset=priors)
    base = (
        auto_priors(design) if priors.preset == "auto" else bequt_priors(design, priors.precision)
    )
    coefficients, covariances = dict(base.coefficients), dict(base.covariances)
    gammas, per_shape = dict(base.gammas), base.per_shape.copy()
    terms = coefficient_terms(design)
    parts = {p.symbols.covariance: p for p in design.parts.values() if p.has_covariance}
    own = priors._own()
    for name, prior in own.items():
        if name in gammas:
            gammas[name] = prior
        elif name in parts:
            covariances[parts[name].name] = _covariance(prior, parts[name])
        elif name in terms:
            key, start, labels = terms[name]
            chosen, mean, sd = _normal_numbers(name, prior, labels)
            coefficients[key] = _with_terms(coefficients[key], start + chosen, mean, sd)
            if key == "survival":
                per_shape[start + chosen] = 0
        else:
            raise PyBeQutError(
                f"There is a prior for {name}, which this model does not have. "
                f"Its parameters are {listed([*terms, *parts, *gammas], 12)}."
            )
    label = f"{base.label}, with own priors for {', '.join(own)}" if own else base.label
    return replace(
        base,
        label=label,
        coefficients=coefficients,
        covariances=covariances,
        gammas=gammas,
        per_shape=per_shape,
    )


def coefficient_terms(design: Design) -> dict[str, tuple[str, int, tuple[str, ...]]]:
    """For each vector of coefficients: its key among the priors, its offset there, its terms."""
    terms = {
        part.symbols.coefficients: (name, 0, part.fixed_terms)
        for name, part in design.parts.items()
        if part.kind == "linear" and part.fixed_terms
    }
    if design.survival is not None:
        covariates = design.survival.encoder.names
        terms["gamma"] = ("survival", 0, covariates)
        terms["association"] = ("survival", len(covariates), design.association_terms)
    return terms


def _normal_numbers(name: str, prior: Any, terms: tuple[str, ...]) -> tuple[Array, Array, Array]:
    chosen = list(range(len(terms)))
    if not isinstance(prior, Normal):
        for term in prior:
            if term not in terms:
                raise PyBeQutError(
                    f"{name} has no term {term!r} for a prior. {nearest(term, terms)}"
                )
        chosen = [terms.index(term) for term in prior]
        prior = Normal([p.mean for p in prior.values()], [p.sd for p in prior.values()])
    means, sds = (by_term(name, values, terms) for values in (prior.mean, prior.sd))
    try:
        mean, sd = (np.broadcast_to(np.array(v, float), len(chosen)) for v in (means, sds))
    except (TypeError, ValueError):
        raise PyBeQutError(
            f"The prior of {name} needs one mean and sd, or one for each of {listed(terms, 20)}."
        ) from None
    if not (np.isfinite(mean) & np.isfinite(sd) & (sd > 0)).all():
        raise PyBeQutError(f"The prior of {name} needs finite means and positive sds; got {prior}.")
    return np.array(chosen, dtype=int), mean, sd


def _with_terms(prior: NormalPrior, chosen: Array, mean: Array, sd: Array) -> NormalPrior:
    """Replace some terms' priors; the others keep their joint distribution."""
    kept = np.setdiff1d(np.arange(len(prior.mean)), chosen)
    new_mean, root = prior.mean.copy(), np.zeros_like(prior.root)
    new_mean[chosen], root[chosen, chosen] = mean, sd
    if len(kept):
        root[np.ix_(kept, kept)] = np.transpose(np.linalg.qr(prior.root[kept].T, mode="r"))
    return NormalPrior(new_mean, root)


def _covariance(prior: Gamma | InverseWishart, part: Part) -> CovariancePrior:
    name, count, largest = part.symbols.covariance, sum(part.blocks), max(part.blocks)
    if isinstance(prior, Gamma):
        if largest > 1:
            raise PyBeQutError(f"{name} has correlated effects: give it an InverseWishart prior.")
        prior = InverseWishart(2 * prior.rate, 2 * prior.shape)
    if prior.df <= largest - 1 or (largest > 1 and prior.df < largest):
        raise PyBeQutError(f"The prior of {name} needs df of at least {largest}; got {prior.df}.")
    basis = np.eye(count)
    try:
        scale = np.array(prior.scale, dtype=float)
        matrix = scale if scale.ndim == 2 else np.diag(np.broadcast_to(scale, count))
        valid = matrix.shape == basis.shape and np.isfinite(matrix).all()
        valid = valid and np.allclose(matrix, matrix.T, atol=0)
        for block in block_slices(part.blocks):
            basis[block, block] = np.linalg.cholesky(matrix[block, block])
    except (TypeError, ValueError):
        valid = False
    if not valid:
        raise PyBeQutError(
            f"The scale of the prior of {name} must be a positive number, {count} of them, or a "
            f"symmetric positive-definite {count} × {count} matrix."
        )
    diagonal = np.diag(basis)
    return CovariancePrior(basis / diagonal, diagonal**2, np.full(count, float(prior.df)))
