"""The frozen values that describe a model on its data. Rows stay in the user's order."""

from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np
import pandas as pd
from scipy.special import logit

from pybequt.design.encoding import Encoder, Variable
from pybequt.specification import SYMBOLS, Specification, Symbols
from pybequt.support.arrays import Array


@dataclass(frozen=True)
class Matrices:
    """One part's linear predictor is offset + fixed·coefficients + random·effects."""

    fixed: Array
    random: Array
    offset: Array

    def __getitem__(self, rows: slice | Array) -> "Matrices":
        return Matrices(self.fixed[rows], self.random[rows], self.offset[rows])


@dataclass(frozen=True)
class Part:
    """The location, the scale or the skewness.

    `kind` is "linear" for a formula, "constant" for a single σ (an intercept on the log scale),
    "given" for a τ that the user fixed, and "uniform" for one τ ~ Beta(1, 1) a subject (a random
    intercept on the logit scale). `blocks` holds the sizes of the groups of correlated effects.
    """

    name: str
    kind: Literal["linear", "constant", "given", "uniform"]
    fixed: Encoder
    random: tuple[Encoder, ...] = ()
    blocks: tuple[int, ...] = ()
    tau: float | str | None = None

    @property
    def symbols(self) -> Symbols:
        return SYMBOLS[self.name]

    @cached_property
    def fixed_terms(self) -> tuple[str, ...]:
        return self.fixed.names

    @cached_property
    def random_terms(self) -> tuple[str, ...]:
        return tuple(name for encoder in self.random for name in encoder.names)

    @property
    def has_covariance(self) -> bool:
        return self.kind == "linear" and bool(self.random)

    def encode(self, table: pd.DataFrame) -> Matrices:
        offset = np.zeros(len(table))
        if self.tau is not None:
            offset += logit(table[self.tau].to_numpy() if isinstance(self.tau, str) else self.tau)
        random = [np.zeros((len(table), 0)), *(encoder.encode(table) for encoder in self.random)]
        return Matrices(self.fixed.encode(table), np.hstack(random), offset)


@dataclass(frozen=True)
class EventEncoders:
    follow_up: Variable
    event: Variable
    covariates: Encoder


@dataclass(frozen=True)
class Survival:
    """The event part of a joint model, with one entry for each subject.

    `marker` is the location design at the end of follow-up and then at the quadrature nodes,
    subject by subject; it is None where the hazard depends on the shared effects instead.
    """

    encoders: EventEncoders
    covariates: Array
    follow_up: Array
    event: Array
    marker: Matrices | None

    @property
    def encoder(self) -> Encoder:
        return self.encoders.covariates


@dataclass(frozen=True)
class Design:
    """`table` holds the complete rows of the columns in use; `subject` indexes `subjects`."""

    specification: Specification
    table: pd.DataFrame
    response: Variable
    y: Array
    group: str | None
    subjects: pd.Index
    subject: Array
    parts: dict[str, Part]
    rows: dict[str, Matrices]
    dropped: int = 0
    survival: Survival | None = None

    @property
    def response_name(self) -> str:
        return self.response.expression.label

    @property
    def association_terms(self) -> tuple[str, ...]:
        shared = self.specification.association == "shared"
        return self.parts["location"].random_terms if shared else ("value",)

    @property
    def covariates(self) -> list[str]:
        """The columns that the distribution of a measurement depends on."""
        encoders = [e for part in self.parts.values() for e in (part.fixed, *part.random)]
        return columns_of(encoders, self.table)

    @cached_property
    def first_rows(self) -> Array:
        return np.unique(self.subject, return_index=True)[1]

    @property
    def one_row_each(self) -> pd.DataFrame:
        return self.table.iloc[self.first_rows]

    def has_same_numbers(self, other: "Design") -> bool:
        pairs = zip(self.arrays(), other.arrays(), strict=True)
        return all(a.shape == b.shape and np.allclose(a, b, 1e-9, 1e-12) for a, b in pairs)

    def arrays(self) -> list[Array]:
        """Every number that the formulas have made of the table."""
        arrays = [self.y, *(a for rows in self.rows.values() for a in (rows.fixed, rows.random))]
        if survival := self.survival:
            arrays += [survival.covariates, survival.follow_up, survival.event]
        return arrays


def columns_of(encoders: list[Encoder], table: pd.DataFrame) -> list[str]:
    variables = [variable for encoder in encoders for variable in encoder.variables.values()]
    names = [name for variable in variables for name in variable.expression.columns]
    return [name for name in dict.fromkeys(names) if name in table]
