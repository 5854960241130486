"""The priors of a fit, in words."""

from collections.abc import Iterator

import numpy as np

from pybequt.arrays import Array, block_slices
from pybequt.design import Design, Part
from pybequt.priors.resolve import coefficient_terms
from pybequt.priors.resolved import CovariancePrior, ResolvedPriors


def _numbers(values: Array) -> str:
    texts = [f"{value:.3g}" for value in values]
    return texts[0] if len(set(texts)) == 1 else f"[{', '.join(texts)}]"


def _covariance(part: Part, prior: CovariancePrior) -> str:
    if prior.hyper_shape is not None:
        sd = np.sqrt(prior.basis**2 @ prior.scale / 2)
        family = "uniform shrinkage" if prior.hyper_blocks == part.blocks else "Huang-Wand"
        return f"{family}(typical sd {_numbers(sd)})"
    scale, texts = (prior.basis * prior.scale) @ prior.basis.T, []
    for block in block_slices(part.blocks):
        own, df = scale[block, block], prior.df[block.start]
        is_diagonal = not np.tril(own, -1).any()
        matrix = (
            f"diag({_numbers(np.diag(own))})"
            if is_diagonal
            else f"[{', '.join(map(_numbers, own))}]"
        )
        lone = f"inverse-Gamma(shape {df / 2:.3g}, rate {own[0, 0] / 2:.3g})"
        texts.append(lone if len(own) == 1 else f"inverse-Wishart(scale {matrix}, df {df:g})")
    return "; ".join(dict.fromkeys(texts) if len(set(texts)) == 1 else texts)


def describe_priors(design: Design, priors: ResolvedPriors) -> Iterator[tuple[str, str]]:
    for name, (key, start, terms) in coefficient_terms(design).items():
        prior, own = priors.coefficients[key], slice(start, start + len(terms))
        mean = np.where(np.abs(prior.mean) < 1e-9 * prior.sd, 0, prior.mean)
        correlation = (prior.root @ prior.root.T / np.outer(prior.sd, prior.sd))[own]
        notes = ", correlated" * bool((np.abs(correlation) > 1e-6).sum() > len(terms))
        if key == "survival" and priors.per_shape[own].any():
            notes += f", intercept shifted by {priors.per_shape[0]:.3g} × shape"
        yield name, f"Normal(mean {_numbers(mean[own])}, sd {_numbers(prior.sd[own])}{notes})"
    for name, wishart in priors.covariances.items():
        yield design.parts[name].symbols.covariance, _covariance(design.parts[name], wishart)
    for name, gamma in priors.gammas.items():
        yield name, f"Gamma(shape {gamma.shape:.3g}, rate {gamma.rate:.3g})"
    if any(part.kind == "uniform" for part in design.parts.values()):
        yield "tau", "Beta(1, 1) for each subject"
