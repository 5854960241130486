"""Whether there are enough rows for a given τ: in all, and for each subject's own quantile."""

import numpy as np
from scipy.special import expit

from pybequt.assessment.slope_bias import can_estimate_bias
from pybequt.design import Design
from pybequt.design.weights import effective_rows
from pybequt.errors import on_command_line, warn

# Past this, `benchmarks/few_rows.py` finds the held-out tail at least a quarter too heavy.
MOST_STRAIN = 1.0
_TAIL = 0.2
_LEAST_BEYOND = 6
_LEAST_CLUSTERS_BEYOND = 1.9
_BEYOND_FOR_A_COEFFICIENT = 2


def strain(tau: float, effects: float, rows: float) -> float:
    """A subject's effects pass through about as many rows, half of which the fit counts wrongly.

    That moves the held-out share by about (2τ − 1)·effects / (2·rows), here beside half the tail.
    """
    return abs(2 * tau - 1) * effects / (rows * min(tau, 1 - tau))


def few_rows_problem(design: Design) -> str | None:
    if design.specification.tau is None:
        return None
    taus = expit(design.rows["skewness"].offset[design.first_rows])
    # Other factors' effects use up rows too, and count here by their share for each subject.
    others = [(len(f.levels), f.parts["location"]) for f in design.factors if "location" in f.parts]
    effects: float = len(design.parts["location"].random_terms)
    effects += sum(levels * len(part.random_terms) for levels, part in others) / len(taus)
    rows = len(design.y) / len(taus)
    tau = float(sorted(taus, key=lambda order: abs(order - 0.5))[len(taus) // 2])
    if strain(tau, effects, rows) <= MOST_STRAIN:
        return None
    averaged = "predict(predictive=True)"
    check = "cross_validate()"
    if on_command_line():
        averaged = "`pybequt predict --predictive`"
        check = "`pybequt cross-validate`"
    allowed = "only for the slope's bias" if can_estimate_bias(design) else "for neither bias"
    return (
        f"Subjects have too few rows ({rows:.1f} on average) for their own {tau:.3g}-quantile. "
        "Each fitted line hugs its subject's extreme values, so new measurements will pass it too "
        "often. The intercept is biased, and so is the slope of any covariate that changes the "
        f"spread; robust intervals allow {allowed}. For a subject's limits use "
        f"{averaged}, or the quantiles of an aldrm or lsmm, and check them with {check}."
    )


def _few_clusters_problem(design: Design, tail: float) -> str | None:
    """A cluster's rows tend to lie beyond a quantile together."""
    if design.cluster is None:
        return None
    weight = design.response.weighted(np.ones(len(design.y)))
    clusters = effective_rows(np.bincount(design.cluster, weight) / np.bincount(design.cluster))
    if tail * clusters >= _LEAST_CLUSTERS_BEYOND:
        return None
    return (
        f"There are in effect {clusters:.0f} clusters, so this quantile may rest on only about "
        f"{tail * clusters:.1f} of them, and even the robust intervals can miss too often. Choose "
        "a tau nearer 0.5, or model the whole distribution with lsmm or drm."
    )


def thin_tail_problem(design: Design) -> str | None:
    """A quantile and its error rest on the rows beyond it; see `benchmarks/coverage.py tails`."""
    if design.specification.tau is None:
        return None
    taus = expit(design.rows["skewness"].offset)
    beyond = np.minimum(taus, 1 - taus)
    coefficients = design.unpenalised_columns("location").shape[1]
    needed = _LEAST_BEYOND + _BEYOND_FOR_A_COEFFICIENT * coefficients
    weight = design.response.weight
    count = beyond.mean() * (len(taus) if weight is None else effective_rows(weight))
    if beyond.mean() > _TAIL:
        return None
    if count >= needed:
        return _few_clusters_problem(design, beyond.mean())
    return (
        f"Only about {count:.1f} of the {len(taus)} rows lie beyond this quantile, and this "
        f"model needs {needed}. With fewer, even the robust intervals miss too often. Choose a tau "
        "nearer 0.5, or model the whole distribution with aldrm or lsmm."
    )


def warn_of_few_rows(design: Design) -> None:
    for problem in filter(None, (thin_tail_problem(design), few_rows_problem(design))):
        warn(problem)
