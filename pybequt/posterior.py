"""A design with its draws: what every question about a fit is answered from."""

from dataclasses import dataclass

import numpy as np

from pybequt.arrays import Array, Values, evenly_spaced, matrix_root
from pybequt.design import Design, Matrices
from pybequt.draws import Draws
from pybequt.errors import check_count
from pybequt.models import SYMBOLS


@dataclass(frozen=True)
class Posterior:
    design: Design
    draws: Draws

    def means(self) -> Values:
        """The posterior means, shaped as a single draw."""
        means = {name: values.mean(axis=(0, 1)) for name, values in self.draws.population.items()}
        if self.design.parts["scale"].kind == "constant":
            means["xi"] = np.log(np.exp(self.draws.population["xi"]).mean(axis=(0, 1)))
        return {name: value[None] for name, value in (means | self.draws.mean).items()}

    def positions(self, most: int | None) -> Array:
        """Numbers of draws, the same in every chain, that have their random effects stored."""
        chains, count = self.draws.shape
        each = None if most is None else max(1, check_count("draws", most) // chains)
        return evenly_spaced(-(-count // self.draws.stride), each) * self.draws.stride

    def population_sample(self, most: int | None) -> Values:
        """Like `sample`, of the population parameters alone, which are never thinned further."""
        chains, count = self.draws.shape
        kept = evenly_spaced(count, None if most is None else max(1, int(most) // chains))
        chosen = {name: values[:, kept] for name, values in self.draws.population.items()}
        return {name: values.reshape(-1, *values.shape[2:]) for name, values in chosen.items()}

    def sample(self, most: int | None) -> Values:
        """About `most` evenly spaced draws, chain after chain."""
        positions = self.positions(most)
        chosen = {name: values[:, positions] for name, values in self.draws.population.items()}
        for name, values in self.draws.effects.items():
            whole = len(positions) == values.shape[1]
            chosen[name] = values if whole else values[:, positions // self.draws.stride]
        return {name: values.reshape(-1, *values.shape[2:]) for name, values in chosen.items()}


def draw_count(values: Values) -> int:
    return len(next(iter(values.values())))


def take(rows: dict[str, Matrices], chosen: slice | Array) -> dict[str, Matrices]:
    return {name: matrices[chosen] for name, matrices in rows.items()}


def predictors(values: Values, rows: dict[str, Matrices], subject: Array | None) -> Values:
    """Each part's linear predictor, as draws × rows; without subjects, the effects are zero."""
    result = {}
    for name, matrices in rows.items():
        coefficients, effects, _ = SYMBOLS[name]
        predictor = np.tile(matrices.offset, (draw_count(values), 1))
        if matrices.fixed.shape[1]:
            predictor += values[coefficients] @ matrices.fixed.T
        if subject is not None:
            for k, column in enumerate(matrices.random.T):
                predictor += values[effects][:, subject, k] * column
        result[name] = predictor
    return result


def risk(values: Values, covariates: Array, marker: Matrices | None) -> Array:
    """A joint model's log relative hazard, as draws × subjects × the times of `marker`."""
    n, association = len(covariates), values["association"]
    baseline = (values["gamma"] @ covariates.T)[..., None]
    if marker is None:
        return np.asarray(baseline + values["b"] @ association[..., None])
    subject = np.repeat(np.arange(n), len(marker.offset) // n)
    current = predictors(values, {"location": marker}, subject)["location"]
    return np.asarray(baseline + (association * current).reshape(len(current), n, -1))


def new_effects(design: Design, values: Values, subjects: int, rng: np.random.Generator) -> Values:
    """Random effects of new subjects, one set for each draw of the population parameters."""
    effects = {}
    for part in design.parts.values():
        shape = (draw_count(values), subjects, len(part.random_terms))
        if part.has_covariance:
            root = matrix_root(values[part.symbols.covariance])
            effects[part.symbols.effects] = rng.standard_normal(shape) @ root.transpose(0, 2, 1)
        elif part.kind == "uniform":
            effects[part.symbols.effects] = rng.logistic(size=shape)
    return effects
