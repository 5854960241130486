"""What both formulations need for the event part of a joint model."""

from typing import Any

import numpy as np

from pybequt.design import Design, Survival, quadrature
from pybequt.engines.jags.program import Readout
from pybequt.support.arrays import Values


def event_inputs(
    design: Design, survival: Survival, effects: Readout
) -> tuple[Values, dict[str, Readout], dict[str, Any]]:
    """JAGS's data, the readouts, and what the templates see."""
    n, covariates = survival.covariates.shape
    data = {
        "V": survival.covariates,
        "event": survival.event,
        "log_end": np.log(survival.follow_up),
        "node": quadrature.NODES,
        "weight": quadrature.WEIGHTS,
        "correction": quadrature.CORRECTION,
        "zero_event": np.zeros(n),
        "to_user_b": effects.basis,
    }
    sizes = {"gamma": covariates, "association": len(design.association_terms), "shape": 1}
    view = {"covariates": covariates, "size": sum(sizes.values()), "shared": not survival.marker}
    return data, {name: Readout(name, np.eye(size)) for name, size in sizes.items()}, view
