"""Delayed entry: whom a joint model's random effects describe.

Under conditional truncation they are normal among the entrants. Under marginal truncation they are
normal among those alive at an origin, and each later entrant is one who has survived since then.
"""

from dataclasses import replace

import numpy as np

from pybequt.design.hazard_columns import followed, survival_of
from pybequt.design.structure import Design, Survival
from pybequt.errors import PyBeQutError, option


def with_truncation(design: Design, truncation: str | None) -> Design:
    """None is the default. The origin is the earliest entry, so that no marker is extrapolated."""
    survival = survival_of(design)
    if survival.encoders.entry is None:
        truncation = None
    elif truncation != "conditional" and _has_uniform_tau_in_hazard(design):
        raise PyBeQutError(
            "Delayed entry needs marginal truncation, and that needs normal effects, but the "
            "hazard sees a uniform tau. Give the skewness a formula such as '~ (1 | id)'. Or, if "
            f"nobody can have been lost before entry, state {option('truncation', 'conditional')}."
        )
    else:
        truncation = truncation or "marginal"
    origin = float(survival.entry.min()) if truncation == "marginal" else None
    return replace(
        design,
        specification=replace(design.specification, truncation=truncation),
        survival=replace(survival, encoders=replace(survival.encoders, origin=origin)),
    )


def _has_uniform_tau_in_hazard(design: Design) -> bool:
    features = survival_of(design).features
    return any(design.parts[feature.part].kind == "uniform" for feature in features)


def from_origin(design: Design) -> Survival | None:
    """The follow-up whose likelihood, given the effects, marginal truncation divides."""
    survival = design.survival
    if survival is None or not design.has_marginal_truncation:
        return survival
    origin = np.full(len(survival.entry), survival.encoders.origin)
    whole = followed(design, design.one_row_each, origin, survival.follow_up)
    return replace(whole, event=survival.event)


def before_entry(design: Design) -> Survival:
    """From the origin to each late entry. Other subjects get a span that nobody should use."""
    survival = survival_of(design)
    origin = np.full(len(survival.entry), survival.encoders.origin)
    end = np.where(survival.enters_late, survival.entry, survival.follow_up)
    return followed(design, design.one_row_each, origin, end)
