"""The one description of a model, which everything after the design reads."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pybequt.design import Design, Part
from pybequt.errors import PyBeQutError, check_choice, listed
from pybequt.model.effects import EffectBlock
from pybequt.model.families.family import Family
from pybequt.model.families.registry import families
from pybequt.model.likelihood import Events, LikelihoodTerm, Measurements
from pybequt.model.parameters import Parameter
from pybequt.specification import MODELS
from pybequt.support.arrays import Values


@dataclass(frozen=True)
class Model:
    """`parameters` is the table of all that is drawn, random effects included."""

    design: Design
    family: Family
    blocks: tuple[EffectBlock, ...]
    measurements: Measurements
    events: Events | None
    parameters: tuple[Parameter, ...]

    @property
    def terms(self) -> tuple[LikelihoodTerm, ...]:
        return (self.measurements, self.events) if self.events else (self.measurements,)

    @cached_property
    def population(self) -> tuple[Parameter, ...]:
        return tuple(parameter for parameter in self.parameters if parameter.kind != "effects")

    @property
    def effect_names(self) -> tuple[str, ...]:
        return tuple(block.name for block in self.blocks)

    def cells_per_draw(self) -> tuple[int, int]:
        """How many numbers a draw holds: of population parameters, and of random effects."""
        population = sum(math.prod(parameter.shape) for parameter in self.population)
        return population, sum(len(block.levels) * len(block.members) for block in self.blocks)

    def population_of(self, values: Values) -> Values:
        return {name: own for name, own in values.items() if name not in self.effect_names}

    def new_effects(self, values: Values, subjects: int, rng: np.random.Generator) -> Values:
        """Random effects of new subjects, one set for each draw of the population parameters."""
        return {block.name: block.draw(values, subjects, rng) for block in self.blocks}


def _coefficients(part: Part) -> list[Parameter]:
    symbol = part.symbols.coefficients
    if part.kind == "constant":
        return [Parameter("sigma", part.name, "positive", logged_as=symbol)]
    dims = {f"{symbol}_term": part.fixed_terms}
    return [Parameter(symbol, part.name, "coefficients", dims)] if part.fixed_terms else []


def _block(design: Design, part: Part) -> EffectBlock:
    return EffectBlock(
        name=part.symbols.effects,
        group=str(design.group),
        levels=tuple(design.subjects.tolist()),
        members=tuple((part.name, term) for term in part.random_terms),
        sizes=part.blocks,
        covariance=part.symbols.covariance if part.has_covariance else None,
    )


def build_model(design: Design) -> Model:
    name = design.specification.family or MODELS[design.specification.model].family
    check_choice("family", name, families())
    family = families()[name]
    if set(family.links) != set(design.parts):
        raise PyBeQutError(f"The family {name!r} has the parts {listed(family.links)}.")
    blocks, parameters = [], []
    for part in design.parts.values():
        parameters += _coefficients(part)
        if part.random_terms:
            blocks.append(_block(design, part))
            parameters += blocks[-1].parameters()
    events = Events(design.survival) if design.survival else None
    parameters += events.parameters(design) if events else []
    measurements = Measurements(family, design.y, design.rows, design.subject)
    return Model(design, family, tuple(blocks), measurements, events, tuple(parameters))
