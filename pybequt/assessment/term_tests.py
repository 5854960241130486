"""Wald tests of whole terms, of type II: a term is tested as if its interactions were absent.

So no test depends on a factor's reference level, or on the origin of a variable it interacts with.
"""

import math
from collections.abc import Iterator

import numpy as np
import pandas as pd
import scipy

from pybequt.assessment.sandwich import RobustCoefficients, Sandwich
from pybequt.design.encoding import Encoder
from pybequt.errors import PyBeQutError, named
from pybequt.model.parameters import HAZARD
from pybequt.posterior.posterior import Posterior
from pybequt.posterior.smooths import fitted_curves
from pybequt.support.arrays import Array, matrix_root, orthonormaliser

_COLUMNS = ["df", "statistic", "p_value", "robust"]
_Test = tuple[int, float, float, bool]


def _wald(
    draws: Array, tested: Array, relatives: Array, robust: RobustCoefficients | None = None
) -> _Test:
    """Of the combinations in the rows of `tested`, given that those in `relatives` are zero."""
    if len(draws) <= 10 * draws.shape[1]:
        raise PyBeQutError(f"These tests need more draws. Raise {named('iterations')}.")
    estimate = draws.mean(axis=0)
    covariance = np.atleast_2d(np.cov(draws.T))
    if robust:
        estimate = estimate - (robust.bias.estimate if robust.bias else 0)
        covariance = robust.corrected_covariance
    root = matrix_root(covariance)
    directions = np.linalg.qr((np.vstack([relatives, tested]) @ root).T)[0][:, len(relatives) :]
    contrasts = np.linalg.solve(root.T, directions).T
    statistic = float(np.sum((contrasts @ estimate) ** 2))
    df = len(tested)
    if not robust:
        return df, statistic, float(scipy.stats.chi2.sf(statistic, df)), False
    # Hotelling's distribution allows for a covariance that few clusters have estimated.
    clusters = 1 / np.mean(1 / robust.degrees(contrasts))
    left = max(clusters - df + 1, 1)
    return (
        df,
        statistic,
        float(scipy.stats.f.sf(statistic * left / (clusters * df), df, left)),
        True,
    )


def _smooth_test(
    draws: Array, on_rows: Array, edf: float, robust: RobustCoefficients | None
) -> _Test:
    """That a curve is zero, on as many directions as it has degrees of freedom, much as in mgcv.

    `on_rows` maps the coefficients to the curve's values. The penalty fixes its other directions.
    """
    triangle = np.asarray(np.linalg.qr(on_rows, mode="r"))
    axes = np.linalg.eigh(triangle @ np.atleast_2d(np.cov(draws.T)) @ triangle.T)[1]
    tested = axes[:, -max(1, math.ceil(edf - 0.05)) :].T @ triangle
    return _wald(draws, tested, tested[:0], robust)


def _terms(encoder: Encoder) -> Iterator[tuple[str, Array, Array]]:
    """Each term's name and columns, and the columns of the terms that contain it."""
    terms = encoder.term_of_column
    of_smooths = [False] * (len(encoder.names) - len(terms))
    for term in filter(None, dict.fromkeys(terms)):
        is_own = np.array([other == term for other in terms] + of_smooths)
        is_relative = np.array([set(other) > set(term) for other in terms] + of_smooths)
        yield ":".join(term), is_own, is_relative


def _of_hazard(posterior: Posterior, draws: dict[str, Array]) -> Iterator[tuple[str, _Test]]:
    """With competing causes, a term is tested in all of them at once."""
    survival = posterior.design.survival
    if survival is None:
        return
    basis = np.kron(np.eye(survival.causes), orthonormaliser(survival.covariates))
    gamma = np.linalg.solve(basis, draws["gamma"].reshape(-1, len(basis)).T).T
    for term, *columns in _terms(survival.encoder):
        yield term, _wald(gamma, *(basis[np.tile(chosen, survival.causes)] for chosen in columns))
    association = draws["association"].reshape(len(gamma), survival.causes, -1)
    identity = np.eye(survival.causes)
    for k, term in enumerate(posterior.design.association_terms):
        yield f"association[{term}]", _wald(association[..., k], identity, identity[:0])


def term_tests(posterior: Posterior, sandwich: Sandwich | None) -> pd.DataFrame:
    design = posterior.design
    draws = posterior.population_sample(None)
    tests: dict[tuple[str, str], _Test] = {}
    for name, part in design.parts.items():
        if not part.fixed.variables:
            continue
        basis = design.fixed_basis(name)
        orthonormal = np.linalg.solve(basis, draws[part.symbols.coefficients].T).T
        robust = sandwich[name] if sandwich else None
        for term, is_own, is_relative in _terms(part.fixed):
            tests[name, term] = _wald(orthonormal, basis[is_own], basis[is_relative], robust)
        for fitted in (fitted for fitted in fitted_curves(posterior) if fitted.part is part):
            columns = fitted.curve.columns
            on_rows = design.rows[name].fixed[:, columns] @ basis[columns]
            tests[name, fitted.curve.label] = _smooth_test(orthonormal, on_rows, fitted.edf, robust)
    tests |= {(HAZARD, term): test for term, test in _of_hazard(posterior, draws)}
    index = pd.MultiIndex.from_tuples(list(tests), names=["part", "term"])
    return pd.DataFrame(list(tests.values()), index, _COLUMNS)
