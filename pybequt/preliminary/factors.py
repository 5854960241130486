"""The preliminary fit, which takes the grouping factors in turn, with the others as offsets.

It takes the parts' effects for independent, whatever labels they have.
"""

from dataclasses import replace

import numpy as np

from pybequt.model.model import Model, build_model
from pybequt.preliminary.approximation import Approximation
from pybequt.preliminary.scoring import STEPS, least_squares_start, scoring_step
from pybequt.preliminary.workspace import build_workspace
from pybequt.priors.presets import auto_priors
from pybequt.priors.resolved import ResolvedPriors
from pybequt.support.arrays import Array, Values


def by_factor(model: Model) -> dict[str, Model]:
    """The model with each grouping factor alone, by the suffix of that factor's parameters."""
    if not (factors := model.design.factors):
        return {"": model}
    alone = {"": None} | {factor.suffix: factor for factor in factors}
    return {suffix: build_model(model.design.seen_from(own)) for suffix, own in alone.items()}


def priors_of_factor(priors: ResolvedPriors, suffix: str, alone: Model) -> ResolvedPriors:
    own = {b.key: priors.covariances[b.key + suffix] for b in alone.blocks if b.is_normal}
    return replace(priors, covariances=own)


def _priors_by_part(priors: ResolvedPriors, model: Model) -> ResolvedPriors:
    """Parts that share a covariance get the default priors that they would have apart."""
    if all(len(block.parts) == 1 for block in model.blocks):
        return priors
    parts = {name: replace(part, labels=()) for name, part in model.design.parts.items()}
    apart = auto_priors(build_model(replace(model.design, parts=parts))).covariances
    return replace(priors, covariances={n: priors.covariances.get(n, p) for n, p in apart.items()})


def contributions(current: Approximation) -> Values:
    """By part: the mean and the variance that the effects add to each of the design's rows."""
    workspace, found = current.workspace, {}
    for name, part in workspace.parts.items():
        random, own = part.rows.random, part.effects
        found[name] = np.empty((2, len(workspace.y)))
        uncertainty = current.effect_covariance[:, own, own][workspace.subject]
        found[name][:, workspace.order] = (
            np.einsum("ja,ja->j", random, current.effects[workspace.subject, own]),
            np.einsum("ja,jab,jb->j", random, uncertainty, random),
        )
    return found


def _beside(
    current: Approximation, model: Model, others: list[Values], coefficients: Array
) -> Approximation:
    workspace, parts, blur = current.workspace, {}, {}
    for name, part in workspace.parts.items():
        mean, blur[name] = np.sum([own[name] for own in others], axis=0)[:, workspace.order]
        offset = model.design.rows[name].offset[workspace.order] + mean
        parts[name] = replace(part, rows=replace(part.rows, offset=offset))
    workspace = replace(workspace, parts=parts, blur=blur)
    return replace(current, workspace=workspace, coefficients=coefficients)


def approximate(model: Model, priors: ResolvedPriors, steps: int = STEPS) -> Approximation:
    models = by_factor(model)
    own_priors = [_priors_by_part(priors_of_factor(priors, s, m), m) for s, m in models.items()]
    fits = [least_squares_start(build_workspace(alone)) for alone in models.values()]
    added = [contributions(own) for own in fits] if len(fits) > 1 else []
    for step in range(steps):
        # The subject comes last, so that its coefficients are the latest.
        for k, alone in reversed(list(enumerate(models.values()))):
            if added:
                latest = fits[(k + 1) % len(fits)].coefficients
                fits[k] = _beside(fits[k], alone, added[:k] + added[k + 1 :], latest)
            fits[k] = scoring_step(fits[k], alone.design, own_priors[k], step < steps // 2)
            if added:
                added[k] = contributions(fits[k])
    return replace(fits[0], others=tuple(fits[1:]))
