"""The one description of a model, which everything after the design reads."""

import math
from collections import Counter
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pybequt.design import Design, Part
from pybequt.errors import PyBeQutError, check_choice, listed
from pybequt.model.effects import BETWEEN_PARTS, EffectBlock, blocks_of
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
        return tuple(p.name for p in self.parameters if p.kind == "effects")

    @property
    def subject_blocks(self) -> tuple[EffectBlock, ...]:
        return tuple(block for block in self.blocks if not block.suffix)

    def cells_per_draw(self) -> tuple[int, int]:
        """How many numbers a draw holds: of population parameters, and of random effects."""
        population = sum(math.prod(parameter.shape) for parameter in self.population)
        return population, sum(len(block.levels) * block.size for block in self.blocks)

    def population_of(self, values: Values) -> Values:
        return {name: own for name, own in values.items() if name not in self.effect_names}

    def new_effects(self, values: Values, subjects: int, rng: np.random.Generator) -> Values:
        """Random effects of new subjects, one set for each draw of the population parameters."""
        drawn = [block.named(block.draw(values, subjects, rng)) for block in self.subject_blocks]
        return {name: effects for own in drawn for name, effects in own.items()}

    def all_new_effects(self, values: Values, rng: np.random.Generator) -> Values:
        """The same for every level of every grouping factor of the design."""
        drawn = [block.named(block.draw(values, len(block.levels), rng)) for block in self.blocks]
        return {name: effects for own in drawn for name, effects in own.items()}


def _coefficients(part: Part) -> list[Parameter]:
    symbol = part.symbols.coefficients
    if part.kind == "constant":
        return [Parameter("sigma", part.name, "positive", logged_as=symbol)]
    dims = {f"{symbol}_term": part.fixed_terms}
    return [Parameter(symbol, part.name, "coefficients", dims)] if part.fixed_terms else []


def _check_names(parameters: list[Parameter]) -> None:
    """A factor called "term" would give its effects the name of an axis."""
    axes: dict[str, tuple[object, ...]] = {}
    clashes = [d for p in parameters for d, own in p.dims.items() if axes.setdefault(d, own) != own]
    names = Counter([*axes, *(parameter.name for parameter in parameters)])
    if clashes := clashes + [name for name, count in names.items() if count > 1]:
        raise PyBeQutError(
            f"The name {clashes[0]!r} would mean two things in the results. Rename the grouping "
            "column that it is made from."
        )


def build_model(design: Design) -> Model:
    name = design.specification.family or MODELS[design.specification.model].family
    check_choice("family", name, families())
    family = families()[name]
    if set(family.links) != set(design.parts):
        raise PyBeQutError(f"The family {name!r} has the parts {listed(family.links)}.")
    blocks = blocks_of(str(design.group), "", tuple(design.subjects.tolist()), design.parts)
    for factor in design.factors:
        blocks += blocks_of(factor.name, factor.suffix, tuple(factor.levels.tolist()), factor.parts)
    parameters = [p for part in design.parts.values() for p in _coefficients(part)]
    parameters += [parameter for block in blocks for parameter in block.parameters()]
    parameters.sort(key=lambda parameter: [*design.parts, BETWEEN_PARTS].index(parameter.part))
    events = Events(design.survival) if design.survival else None
    parameters += events.parameters(design) if events else []
    _check_names(parameters)
    measurements = Measurements(family, design.y, design.rows, design.subject, design.side)
    return Model(design, family, tuple(blocks), measurements, events, tuple(parameters))
