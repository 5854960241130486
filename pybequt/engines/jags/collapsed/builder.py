"""Put the parts, and any event part, together as a program."""

from typing import Any

import numpy as np

from pybequt.bugs.render import data_in_use, render
from pybequt.design import Matrices, Survival
from pybequt.engines.jags.collapsed.angles import UNIT, Angles
from pybequt.engines.jags.collapsed.coordinates import choose_coordinates
from pybequt.engines.jags.collapsed.covariance import lay_out
from pybequt.engines.jags.collapsed.parts import CollapsedPart, PartStart
from pybequt.engines.jags.collapsed.ridge import Ridge
from pybequt.engines.jags.program import Program, Readout
from pybequt.engines.jags.qrjm_hazard import event_inputs
from pybequt.model.model import Model
from pybequt.preliminary import Approximation
from pybequt.preliminary.auxiliary import AuxiliaryApproximation
from pybequt.priors.resolved import ResolvedPriors
from pybequt.support.arrays import Values

# The precision of the stand-in for a flat prior, on coordinates whose posterior sd is near 1.
_FLAT = 1e-20
# No log density of a row reaches this, which keeps the Poisson mean of the zeros trick positive.
_CEILING = 1000.0


def collapsed_program(
    model: Model,
    priors: ResolvedPriors,
    approximation: Approximation,
    ridge: Ridge | None,
    auxiliary: AuxiliaryApproximation,
) -> Program:
    design = model.design
    layouts = {
        name: lay_out(design.parts[name], prior, approximation)
        for name, prior in priors.covariances.items()
    }
    noncentred = {name for name, layout in layouts.items() if layout.noncentred}
    coordinates = choose_coordinates(design, approximation, noncentred)
    parts: dict[str, CollapsedPart] = {}
    for name in approximation.workspace.parts:
        # A hazard that shares the effects sees theta move them.
        conjugate = design.specification.association != "shared"
        parts[name] = CollapsedPart(
            design.parts[name],
            approximation,
            ridge,
            coordinates,
            layouts.get(name),
            parts.get("skewness"),
            conjugate,
        )

    starts = approximation.workspace.starts
    counts = approximation.workspace.counts
    widest = max(max(part.p, part.w, part.block) for part in parts.values())
    widest = max(widest, len(auxiliary.mean))
    w_angles = Angles("w", approximation.effects.shape)
    hazard_angles = Angles("t_hazard", auxiliary.mean.shape)
    data: dict[str, Any] = {
        "n": len(starts),
        "first": starts + 1,
        "last": starts + counts,
        "m": counts,
        "ceiling": _CEILING * counts,
        "zero": np.zeros(len(starts)),
        "origin": np.zeros(widest),
        "flat": _FLAT * np.eye(widest),
        **w_angles.data(),
        **hazard_angles.data(),
    }
    for name, prior in priors.gammas.items():
        data |= {f"{name}_shape": prior.shape, f"{name}_rate": prior.rate, f"one_{name}": 1.0}
    readouts: dict[str, Readout] = {}
    hazard = None
    for part in parts.values():
        data |= part.data(priors)
        readouts |= part.readouts()
    if design.survival:
        event_data, event_readouts, hazard = event_inputs(design, design.survival, readouts["b"])
        data |= event_data | _hazard_data(design.survival, priors, auxiliary, parts["location"])
        readouts |= event_readouts

    def inits(point: Values) -> Values:
        w = np.zeros_like(approximation.effects)
        part_starts = dict[str, PartStart]()
        for name, part in parts.items():
            part_starts[name] = part.inits(point, w, part_starts.get("skewness"))
        values = w_angles.inits(w)
        for part_start in part_starts.values():
            values |= part_start.inits
        if design.survival:
            distance = model.auxiliary.to_vector(point) - auxiliary.mean
            t = np.linalg.solve(data["map_hazard"][:, 1:], distance)
            values |= hazard_angles.inits(t)
        return values

    code = render(model, "collapsed", parts=parts, hazard=hazard)
    return Program("collapsed", code, data_in_use(code, data), readouts, inits, self_tuning=False)


def _hazard_data(
    survival: Survival,
    priors: ResolvedPriors,
    approximation: AuxiliaryApproximation,
    location: CollapsedPart,
) -> Values:
    n = len(survival.event)
    size = len(approximation.mean)
    prior = priors.coefficients["survival"]
    centred = np.column_stack([-prior.mean, np.eye(size - 1), -priors.per_shape])
    data = {
        "map_hazard": np.column_stack([approximation.mean, approximation.root * UNIT]),
        "prior_hazard": np.linalg.solve(prior.root, centred),
        "zero_hazard": np.zeros(size - 1),
    }
    if marker := survival.marker:
        working = location.working
        times = len(marker.offset) // n
        fixed = marker.fixed @ working.fixed_basis
        random = marker.random @ working.random_basis
        rows = location.predictor(Matrices(fixed, random, marker.offset)).reshape(n, times, -1)
        data |= {"rows_end": rows[:, 0], "rows_nodes": rows[:, 1:]}
    return data
