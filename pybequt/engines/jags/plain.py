"""The plain BUGS program, which is what JAGS runs for the models that BeQut lacks."""

import functools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import logit

from pybequt.bugs.plain import node_of, plain_inits, plain_program
from pybequt.engines.jags.program import Program, Reader
from pybequt.model.model import Model
from pybequt.priors.resolved import ResolvedPriors
from pybequt.support.arrays import Array


@dataclass(frozen=True)
class _Node:
    node: str
    shape: tuple[int, ...]
    link: Callable[[Array], Array] = np.asarray

    def convert(self, draws: Array) -> Array:
        return self.link(draws.reshape(-1, *self.shape))


def program_as_written(model: Model, priors: ResolvedPriors) -> Program:
    readouts: dict[str, Reader] = {}
    for parameter in model.parameters:
        readouts[parameter.key] = _Node(node_of(model.design, parameter.name), parameter.shape)
        if parameter.logged_as:
            readouts[parameter.key] = _Node(parameter.name, parameter.shape, np.log)
        elif parameter.name == "a" and model.design.parts["skewness"].kind == "uniform":
            readouts[parameter.key] = _Node("tau", parameter.shape, logit)
    program = plain_program(model, priors, [])
    inits = functools.partial(plain_inits, model, priors)
    # The glm module can return a wrong posterior under these multivariate priors.
    return Program(
        "mixture", program.code, program.data, readouts, inits, self_tuning=True, may_use_glm=False
    )
