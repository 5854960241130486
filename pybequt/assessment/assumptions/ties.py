"""Whether the response is far from continuous: piled up at a limit, or coarsely rounded.

A continuous model gives ties no chance at all, so only their size is judged.
"""

from collections.abc import Iterator

import numpy as np
from scipy.special import expit

from pybequt.assessment.assumptions.evidence import Departure, Finding, ResidualDraws, judge
from pybequt.support.arrays import Array

_PILE_LIMIT = 0.03
_LEAST_PILE = 5
# In residual sds. The AL's kink holds on to a tied value, which a smooth density does not.
_STEP_LIMIT = {"al": 0.5}
_SMOOTH_STEP_LIMIT = 1.0
# The logit of 0.98.
_LOGIT_LIMIT = 3.9


def _piles(
    residuals: ResidualDraws, values: Array, counts: Array, shares: Array
) -> Iterator[Departure]:
    design = residuals.design
    for end, beside, name, side in ((0, 1, "smallest", "left"), (-1, -2, "largest", "right")):
        share = shares[end]
        limit = _PILE_LIMIT
        if residuals.has_given_tau:
            # A quantile is unharmed by a pile that lies well beyond it.
            tau = expit(residuals.linear["skewness"][0]).mean()
            limit = max(limit, (tau if side == "left" else 1 - tau) / 5)
        # With coarse rounding, the next value is about as common.
        is_pile = counts[end] >= max(_LEAST_PILE, 3 * counts[beside])
        advice = (
            f"{share:.0%} of the rows have the {name} value of {design.response_name}, "
            f"{values[end]:g}, which draws the fit onto it. If that is a limit of measurement, "
            f"write {design.response_encoder.value.expression.code} | cens(side), with the side "
            f"{side!r} in those rows."
        )
        yield Departure(f"share at the {name} value", share * is_pile, limit, 0.0, advice)


def _rounding(residuals: ResidualDraws, values: Array, counts: Array) -> Departure:
    design = residuals.design
    step = float(np.median(np.repeat(np.gradient(values) * (counts > 1), counts)))
    errors = (design.y - residuals.linear["location"])[:, ~design.response.is_censored]
    ratio = step / (np.sqrt(np.pi / 2) * np.abs(errors - np.median(errors)).mean())
    limit = _STEP_LIMIT.get(residuals.model.family.name, _SMOOTH_STEP_LIMIT)
    advice = (
        f"{design.response_name} is rounded to steps of {step:.3g}, which is {ratio:.1f} residual "
        "sds. "
    )
    if residuals.model.family.name == "normal":
        advice += (
            "The mean's coefficients are unharmed. But sigma includes the rounding, and no model "
            "here gives the chances of single values."
        )
    else:
        advice += (
            "The fit can stick at one of those values, with slopes near 0 and narrow intervals. "
            "For the mean, use lsmm. For the quantiles of the unrounded response, add uniform "
            "noise of one step's width."
        )
    return Departure("rounding step, in residual sds", ratio, limit, 0.0, advice)


def _collapsed_tau(residuals: ResidualDraws) -> Departure:
    logit = float(np.median(residuals.linear["skewness"]))
    advice = (
        f"tau has collapsed to {expit(logit):.3f}, so the location is the edge of the data and not "
        "their centre. Declare a limit of measurement with cens(), or transform the response."
    )
    return Departure("logit of the typical tau", logit, _LOGIT_LIMIT, 0.0, advice)


def check_ties(residuals: ResidualDraws) -> Finding:
    response = residuals.design.response
    is_measured = ~response.is_censored
    values, place, counts = np.unique(
        response.y[is_measured], return_inverse=True, return_counts=True
    )
    if len(values) < 2:
        return judge([])
    shares = np.bincount(place, residuals.weight[is_measured]) / len(response)
    departures = list(_piles(residuals, values, counts, shares))
    # A pile is the cause of whatever else there is, and has the better remedy.
    if not (of_piles := judge(departures)).passes:
        return of_piles
    departures.append(_rounding(residuals, values, counts))
    if residuals.model.family.has_skewness and not residuals.has_given_tau:
        departures.append(_collapsed_tau(residuals))
    return judge(departures)
