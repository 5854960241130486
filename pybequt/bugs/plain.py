"""The model as the paper states it: the user's own columns and rows, and Σ as a node."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import expit

from pybequt.bugs.program import BugsProgram
from pybequt.bugs.render import data_in_use, render, spans
from pybequt.design import Part, Survival, quadrature
from pybequt.model.model import Model
from pybequt.priors.resolved import CovariancePrior, NormalPrior, ResolvedPriors
from pybequt.support.arrays import Values, block_slices


@dataclass(frozen=True)
class _PartView:
    """What the templates know of a part; `blocks` holds first and last effects, from 1."""

    kind: str
    coefficients: str
    effects: str
    p: int
    q: int
    blocks: list[tuple[int, int]]
    has_independent_priors: bool
    has_uncertain_scale: bool
    has_uncertain_correlations: bool
    rescaled = False


def _is_independent(prior: NormalPrior) -> bool:
    return not (prior.root - np.diag(np.diag(prior.root))).any()


def _view(part: Part, priors: ResolvedPriors) -> _PartView:
    normal, wishart = priors.coefficients.get(part.name), priors.covariances.get(part.name)
    return _PartView(
        part.kind,
        *part.symbols[:2],
        p=len(part.fixed_terms),
        q=len(part.random_terms),
        blocks=spans(part.blocks),
        has_independent_priors=normal is None or _is_independent(normal),
        has_uncertain_scale=wishart is not None and wishart.hyper_shape is not None,
        has_uncertain_correlations=wishart is not None and wishart.hyper_blocks == part.blocks,
    )


def _normal_data(name: str, prior: NormalPrior, as_matrix: bool = False) -> Values:
    inverse = np.linalg.inv(prior.root)
    is_vector = _is_independent(prior) and not as_matrix
    precision = prior.sd**-2 if is_vector else inverse.T @ inverse
    return {f"{name}_mean": prior.mean, f"{name}_precision": precision}


def _wishart_data(effects: str, prior: CovariancePrior) -> Values:
    root = prior.basis * np.sqrt(prior.scale)
    data = {"zeros": np.zeros(len(root)), "df": prior.df}
    if prior.hyper_shape is None:
        data["R"] = root @ root.T
    else:
        position = np.concatenate([np.arange(size) for size in prior.hyper_blocks])
        data |= {"typical": root / np.sqrt(2), "chi_df": prior.hyper_df - position}
    return {f"{name}_{effects}": value for name, value in data.items()}


def _event_data(survival: Survival, priors: ResolvedPriors) -> Values:
    n = len(survival.event)
    data = _normal_data("hazard", priors.coefficients["survival"], as_matrix=True) | {
        "w": survival.covariates,
        "event": survival.event,
        "follow_up": survival.follow_up,
        "zero": np.zeros(n),
        "per_shape": priors.per_shape,
        "node": quadrature.NODES,
        "weight": quadrature.WEIGHTS,
        "correction": quadrature.CORRECTION,
    }
    if marker := survival.marker:
        for name, columns in (("X_at", marker.fixed), ("Z_at", marker.random)):
            data[name] = columns.reshape(n, len(columns) // n, columns.shape[1])
    return data


def plain_code(model: Model, priors: ResolvedPriors) -> str:
    parts = {name: _view(part, priors) for name, part in model.design.parts.items()}
    hazard = None
    if model.events:
        survival = model.events.survival
        hazard = {"covariates": survival.covariates.shape[1], "shared": not survival.marker}
        hazard["size"] = len(priors.per_shape) + 1
    return render(model, "plain", parts=parts, hazard=hazard)


def _data(model: Model, priors: ResolvedPriors) -> dict[str, Any]:
    design = model.design
    data: dict[str, Any] = {"N": len(design.y), "n": len(design.subjects)}
    data |= {"y": design.y.copy(), "id": design.subject + 1}
    for name, part in design.parts.items():
        coefficients, effects, _ = part.symbols
        rows = design.rows[name]
        data |= {f"X_{coefficients}": rows.fixed.copy(), f"Z_{effects}": rows.random.copy()}
        if part.kind == "given":
            data["tau"] = expit(rows.offset[design.first_rows])
        if normal := priors.coefficients.get(name):
            data |= _normal_data(coefficients, normal)
        if wishart := priors.covariances.get(name):
            data |= _wishart_data(effects, wishart)
    for name, gamma in priors.gammas.items():
        data |= {f"{name}_shape": gamma.shape, f"{name}_rate": gamma.rate}
    return data | (_event_data(model.events.survival, priors) if model.events else {})


def _inits(model: Model, point: Values) -> Values:
    inits = {}
    for parameter in model.parameters:
        value = point[parameter.key]
        if parameter.kind == "covariance":
            effects = parameter.name.removeprefix("Sigma_")
            for k, own in enumerate(block_slices(parameter.sizes), 1):
                suffix = str(k) if len(parameter.sizes) > 1 else ""
                precision = np.linalg.inv(value[own, own])
                inits[f"precision_{effects}{suffix}"] = ((precision + precision.T) / 2).squeeze()
        elif parameter.part == "survival" and parameter.kind == "coefficients":
            inits["hazard"] = np.append(inits.get("hazard", []), value)
        elif parameter.kind == "effects" and model.design.parts[parameter.part].kind == "uniform":
            inits["tau"] = expit(value[:, 0])
        else:
            inits[parameter.name] = np.exp(value) if parameter.logged_as else value.copy()
    return inits


def plain_program(model: Model, priors: ResolvedPriors, starts: list[Values]) -> BugsProgram:
    code = plain_code(model, priors)
    inits = [_inits(model, start) for start in starts]
    return BugsProgram(code, data_in_use(code, _data(model, priors)), inits)
