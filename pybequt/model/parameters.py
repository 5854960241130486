"""A row of the parameter table: all that summaries, files and simulation know of a parameter."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np

from pybequt.support.arrays import Array

# The `part` of a joint model's hazard.
HAZARD = "survival"


@dataclass(frozen=True)
class Parameter:
    """`kind` also says which prior it has: normal, its effect block's, gamma, or a spline's.

    `part` is its heading in a summary, and the key of its prior; a vector of coefficients starts
    at `prior_offset` in that part's joint normal prior. `dims` maps each axis to its labels.
    A scalar has no `dims`, but one entry in its draws. With a `logged_as`, the draws hold its
    logarithm under that name. `free` lists a covariance's entries that are not zero or repeats.

    A positive parameter whose prior is the same for all data has its shape and rate in
    `gamma_prior`. A spline's coefficients are normal with the sd that `sd_name` names.
    """

    name: str
    part: str
    kind: Literal["coefficients", "covariance", "positive", "effects", "spline"]
    dims: Mapping[str, tuple[Any, ...]] = field(default_factory=dict)
    free: tuple[tuple[int, ...], ...] = ()
    prior_offset: int = 0
    logged_as: str | None = None
    gamma_prior: tuple[float, float] | None = None
    sd_name: str | None = None

    @property
    def key(self) -> str:
        """Its name among the draws."""
        return self.logged_as or self.name

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(labels) for labels in self.dims.values()) or (1,)

    @property
    def terms(self) -> tuple[str, ...]:
        """The labels of its last axis. A lone association multiplies the marker's value."""
        return list(self.dims.values())[-1] if self.dims else ("value",)

    def shown(self, draws: Array) -> Array:
        """Draws as users see them."""
        values = np.exp(draws) if self.logged_as else draws
        return values if self.dims else values[..., 0]

    def stored(self, shown: Array) -> Array:
        values = np.log(shown) if self.logged_as else shown
        return values if self.dims else values[..., None]

    def entries(self) -> Iterator[tuple[str, tuple[int, ...]]]:
        """The name and position of each free number, in the order of the paper's tables."""
        for position in self.free or np.ndindex(self.shape if self.dims else ()):
            labels = ", ".join(
                axis[k] for axis, k in zip(self.dims.values(), position, strict=True)
            )
            yield f"{self.name}[{labels}]" if position else self.name, position
