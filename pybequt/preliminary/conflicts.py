"""Priors that the data contradict, as the preliminary fit sees them."""

import numpy as np

from pybequt.errors import PriorConflictWarning, option, warn
from pybequt.model.model import Model
from pybequt.preliminary.approximation import Approximation
from pybequt.preliminary.scoring import approximate
from pybequt.priors.presets import auto_priors
from pybequt.priors.resolved import ResolvedPriors
from pybequt.support.arrays import Array


def _user_scale(approximation: Approximation, name: str) -> tuple[Array, Array]:
    part = approximation.workspace.parts[name]
    covariance = approximation.coefficient_covariance[part.coefficients, part.coefficients]
    return (
        part.fixed_basis @ approximation.coefficients[part.coefficients],
        np.sqrt(np.diag(part.fixed_basis @ covariance @ part.fixed_basis.T)),
    )


def warn_of_conflict(model: Model, priors: ResolvedPriors, approximation: Approximation) -> None:
    """Compare with a preliminary fit under the weak default priors."""
    if priors.label == "auto":
        return
    design, weak = model.design, approximate(model, auto_priors(model))
    findings = []
    for name, part in design.parts.items():
        (estimate, error), (pulled, _) = _user_scale(weak, name), _user_scale(approximation, name)
        if normal := priors.coefficients.get(name):
            surprise = np.abs(estimate - normal.mean) / np.hypot(normal.sd, error)
            findings += [
                f"the data put {part.symbols.coefficients}[{part.fixed_terms[k]}] near "
                f"{estimate[k]:.4g}, against a prior of {normal.mean[k]:.3g} ± {normal.sd[k]:.3g}"
                for k in np.flatnonzero((surprise > 3) & (np.abs(pulled - estimate) > error))
            ]
        elif part.kind == "constant":
            gamma, sigma = priors.gammas["sigma"], float(np.exp(estimate[0]))
            if abs(gamma.shape - gamma.rate * sigma) > 1 / error[0] + 3 * np.sqrt(gamma.shape):
                findings.append(f"the data put sigma near {sigma:.4g}, far from its prior")
        wishart = priors.covariances.get(name)
        if wishart is not None and wishart.hyper_shape is None:
            working, terms = weak.workspace.parts[name], part.random_terms
            variances = np.diag(
                working.random_basis @ weak.covariances[name] @ working.random_basis.T
            )
            floor = wishart.basis**2 @ wishart.scale / (len(design.subjects) + wishart.df)
            findings += [
                f"the data put {part.symbols.covariance}[{terms[k]}, {terms[k]}] near "
                f"{variances[k]:.2g}, but the prior alone adds {floor[k]:.2g}"
                for k in np.flatnonzero(floor > 2 * variances)
            ]
    if findings:
        warn(
            f"The priors ({priors.label}) conflict with the data and will shape the estimates: "
            f"{'; '.join(findings)}. Use {option('priors', 'auto')}, or rescale the data.",
            PriorConflictWarning,
        )
