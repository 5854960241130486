"""The frozen values that describe a model on its data. Rows stay in the user's order."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import logit

from pybequt.design.encoding import Encoder, Variable
from pybequt.design.groups import labels_in, observed_labels
from pybequt.design.response import MEMBER, OCCASION, UNMEASURED, Response, ResponseEncoder
from pybequt.errors import PyBeQutError
from pybequt.formula.values import positions
from pybequt.specification import ASSOCIATIONS, PREDICTORS, Predictor, Specification, of_response
from pybequt.support.arrays import Array, orthonormaliser


class Grouped(NamedTuple):
    """Another grouping factor's random columns, and each row's level; −1 if the fit lacks it."""

    random: Array
    level: Array


class RowFamilies(NamedTuple):
    """With several responses: the number of each row's family, and of its constant such as ν."""

    family: Array
    constant: Array


@dataclass(frozen=True)
class Matrices:
    """One part's linear predictor is offset + fixed·coefficients + random·effects.

    Those are the subject's effects. `others` adds other grouping factors', by the effects' name.
    """

    fixed: Array
    random: Array
    offset: Array
    others: dict[str, Grouped] = field(default_factory=dict)
    families: RowFamilies | None = None

    def __getitem__(self, rows: slice | Array) -> "Matrices":
        others = {
            n: Grouped(grouped.random[rows], grouped.level[rows])
            for n, grouped in self.others.items()
        }
        families = self.families and RowFamilies(*(numbers[rows] for numbers in self.families))
        return Matrices(self.fixed[rows], self.random[rows], self.offset[rows], others, families)

    def random_of(self, effects: str) -> Array:
        """The columns of the effects with this name, whichever factor's they are."""
        return self.others[effects].random if effects in self.others else self.random


@dataclass(frozen=True)
class Part:
    """One of the model's `PREDICTORS`, with what its formula has learnt.

    `kind` is "linear" for a formula, "constant" for a single σ (an intercept on the log scale),
    "given" for a τ that the user fixed, and "uniform" for one τ ~ Beta(1, 1) a subject (a random
    intercept on the logit scale). `blocks` holds the sizes of the groups of correlated effects.
    If any has a label, as in (1 |p| id), `labels` holds each one's, or None. Any
    `basis` multiplies the random columns; a fit's own parts have none. Any `centre` is taken off
    the fixed ones.
    """

    name: str
    kind: Literal["linear", "constant", "given", "uniform"]
    fixed: Encoder
    random: tuple[Encoder, ...] = ()
    blocks: tuple[int, ...] = ()
    tau: float | str | None = None
    labels: tuple[str | None, ...] = ()
    basis: Array | None = None
    centre: tuple[float, ...] | None = None

    @property
    def predictor(self) -> Predictor:
        return PREDICTORS[self.name]

    @cached_property
    def fixed_terms(self) -> tuple[str, ...]:
        return self.fixed.names

    @cached_property
    def random_terms(self) -> tuple[str, ...]:
        return tuple(name for encoder in self.random for name in encoder.names)

    @cached_property
    def unpenalised(self) -> slice:
        """The fixed columns but for the smooths' departures from a line."""
        return slice(len(self.fixed_terms) - self.fixed.n_penalised)

    @property
    def response_of_effects(self) -> Array:
        """The number of the response that each random column belongs to."""
        return np.zeros(len(self.random_terms), dtype=int)

    @property
    def has_covariance(self) -> bool:
        return self.kind == "linear" and bool(self.random)

    def encode(self, table: pd.DataFrame) -> Matrices:
        offset = np.zeros(len(table))
        if self.tau is not None:
            offset += logit(table[self.tau].to_numpy() if isinstance(self.tau, str) else self.tau)
        random = [np.zeros((len(table), 0)), *(encoder.encode(table) for encoder in self.random)]
        columns = np.hstack(random) if self.basis is None else np.hstack(random) @ self.basis
        fixed = self.fixed.encode(table)
        return Matrices(fixed if self.centre is None else fixed - self.centre, columns, offset)


@dataclass(frozen=True)
class Factor:
    """A grouping factor, with each row's `level`. Its `parts` hold its random terms."""

    columns: tuple[str, ...]
    parts: dict[str, Part]
    levels: pd.Index = field(default_factory=lambda: pd.Index([]))
    level: Array = field(default_factory=lambda: np.zeros(0, dtype=int))
    is_subject: bool = False

    @property
    def name(self) -> str:
        return ":".join(self.columns)

    @property
    def suffix(self) -> str:
        """What the names of its parameters end in. netCDF and xarray take a / for a path."""
        return "" if self.is_subject else f"_{self.name.replace('/', '_')}"


def encode_parts(
    parts: dict[str, Part], factors: tuple[Factor, ...], table: pd.DataFrame
) -> dict[str, Matrices]:
    rows = {name: part.encode(table) for name, part in parts.items()}
    for factor in factors:
        level = positions(factor.levels, labels_in(table, factor.columns))
        for name, part in factor.parts.items():
            effects = part.predictor.effects + factor.suffix
            rows[name].others[effects] = Grouped(part.encode(table).random, level)
    return rows


@dataclass(frozen=True)
class EventEncoders:
    """`causes` are named only if they compete; `knots` are a spline baseline's, in log time.

    Under marginal truncation, the random effects are normal among those alive at the `origin`.
    """

    follow_up: Variable
    event: Variable
    covariates: Encoder
    entry: Variable | None = None
    causes: tuple[str, ...] = ()
    knots: tuple[float, ...] = ()
    origin: float | None = None


class MarkerFeature(NamedTuple):
    """What an association multiplies: a linear predictor of one part of the marker.

    Its rows go subject by subject through the `hazard_times`, or are one each if it is constant.
    With `sd_columns`, its effects are multiplied as `subject_sd` says. `kind` is the association
    that asks for it, of the response with this number.
    """

    name: str
    part: str
    rows: Matrices
    sd_columns: Array | None = None
    kind: str = "shared"
    response: int = 0

    def of_subjects(self, chosen: slice, subjects: int) -> "MarkerFeature":
        times = len(self.rows.offset) // subjects
        rows = slice(chosen.start * times, chosen.stop * times)
        sd_columns = None if self.sd_columns is None else self.sd_columns[rows]
        return self._replace(rows=self.rows[rows], sd_columns=sd_columns)


@dataclass(frozen=True)
class Survival:
    """The event part of a joint model, with one entry for each subject.

    A subject is at risk from `entry` to `follow_up`. `event` is 0 for censoring, or else the
    number of the cause. `spline` holds a spline baseline's columns at the `hazard_times`.
    """

    encoders: EventEncoders
    covariates: Array
    entry: Array
    follow_up: Array
    event: Array
    features: tuple[MarkerFeature, ...]
    spline: Array

    @property
    def encoder(self) -> Encoder:
        return self.encoders.covariates

    @property
    def causes(self) -> int:
        return len(self.encoders.causes) or 1

    @property
    def enters_late(self) -> Array:
        """Whose entry comes after the origin of a marginal truncation."""
        origin = self.encoders.origin
        return np.asarray(self.entry > (np.inf if origin is None else origin))

    @property
    def marker(self) -> Matrices | None:
        """The rows of the marker's current value, if the hazard depends on it."""
        return next((feature.rows for feature in self.features if feature.name == "value"), None)

    def __getitem__(self, chosen: slice) -> "Survival":
        by_subject = ("covariates", "entry", "follow_up", "event", "spline")
        features = tuple(feature.of_subjects(chosen, len(self.event)) for feature in self.features)
        return replace(self, features=features, **{n: getattr(self, n)[chosen] for n in by_subject})


@dataclass(frozen=True)
class RegressionEncoders:
    """Of a value that each subject has once. With `levels` it is binary, and 1 for the second."""

    response: Variable
    covariates: Encoder
    levels: tuple[Any, ...] | None

    def columns(self, table: pd.DataFrame) -> list[str]:
        of_response = [name for name in self.response.expression.columns if name in table]
        return list(dict.fromkeys([*of_response, *columns_of([self.covariates], table)]))


@dataclass(frozen=True)
class Regression:
    """By subject. `y` is NaN, and the `covariates` are 0, where the subject lacks any of them."""

    encoders: RegressionEncoders
    y: Array
    covariates: Array

    @property
    def is_observed(self) -> Array:
        return ~np.isnan(self.y)


@dataclass(frozen=True)
class Design:
    """`table` holds the complete rows of the columns in use; `subject` indexes `subjects`.

    If several `group_columns` make the subject, the table has their labels as the column `group`.
    `regressions` holds the predictors that have one value for each subject. With several
    responses, a row is one measurement of one of them, and `members` holds each one's own design.
    """

    specification: Specification
    table: pd.DataFrame
    response_encoder: ResponseEncoder
    response: Response
    group: str | None
    subjects: pd.Index
    subject: Array
    parts: dict[str, Part]
    rows: dict[str, Matrices]
    dropped: int = 0
    survival: Survival | None = None
    group_columns: tuple[str, ...] = ()
    other_factors: tuple[Factor, ...] = ()
    regressions: dict[str, Regression] = field(default_factory=dict)
    members: tuple["Design", ...] = ()

    @property
    def responses(self) -> tuple["Design", ...]:
        """Each response's design. One response is the list of one."""
        return self.members or (self,)

    @cached_property
    def data(self) -> pd.DataFrame:
        """The table as the user has it, with the responses of one row side by side."""
        if not self.members:
            return self.table
        first = np.unique(self.table[OCCASION], return_index=True)[1]
        return self.table.iloc[first].drop(columns=[MEMBER, OCCASION])

    @property
    def rows_of_responses(self) -> list[Array]:
        """Whether each row is a measurement of each of the `responses`."""
        if (member := self.response.member) is None:
            return [np.ones(len(self.y), dtype=bool)]
        is_measured = self.response.side != UNMEASURED
        return [(member == k) & is_measured for k in range(len(self.specification.responses or ()))]

    def label(self, response: "Design", term: str) -> str:
        """A term of one of the `responses`, as this design calls it."""
        return of_response(response.response_name, term) if self.members else term

    @property
    def associations(self) -> list[list[str]]:
        """Those of each of the `responses`."""
        stated = self.specification.responses or {"": self.specification}
        return [own.associations for own in stated.values()]

    @cached_property
    def factors(self) -> tuple[Factor, ...]:
        """The grouping factors, with the subject first. Without any, all rows are one subject's."""
        subject = Factor(self.group_columns, self.parts, self.subjects, self.subject, True)
        return (subject, *self.other_factors)

    @property
    def y(self) -> Array:
        return self.response.y

    @property
    def response_name(self) -> str:
        return self.response_encoder.name

    @property
    def response_columns(self) -> tuple[str, ...]:
        return tuple(name for name in self.response_encoder.columns if name in self.table)

    @property
    def association_terms(self) -> tuple[str, ...]:
        return tuple(feature.name for feature in self.survival.features) if self.survival else ()

    @property
    def is_autocorrelated(self) -> bool:
        return self.response_encoder.clock is not None

    @property
    def time_columns(self) -> tuple[str, ...]:
        """What new rows need beside their covariates, if they are to depend on each other."""
        clock = self.response_encoder.clock
        return (clock.column,) if clock else ()

    @property
    def is_weighted(self) -> bool:
        return self.response_encoder.weights is not None

    @cached_property
    def cluster(self) -> Array | None:
        """Each row's, numbered from 0, if the model states its clusters."""
        if (name := self.specification.cluster) is None:
            return None
        return positions(observed_labels(self.table, [name]), self.table[name].array)

    @property
    def smooth_parts(self) -> list[Part]:
        return [part for part in self.parts.values() if part.fixed.smooths]

    def is_continuous(self, column: str) -> bool:
        """Whether the model can be asked about values between the observed ones."""
        values = self.table[column]
        if values.dtype.kind not in "fi" or values.nunique() <= 2:
            return False
        between = self.table.iloc[[0]].assign(**{column: np.unique(values)[:2].mean()})
        try:
            self.encode(between)
        except PyBeQutError:
            return False
        return True

    def unpenalised_columns(self, part: str) -> Array:
        return self.rows[part].fixed[:, self.parts[part].unpenalised]

    def fixed_basis(self, part: str) -> Array:
        """What makes a part's fixed columns orthonormal; or nearly, where they are penalised."""
        return orthonormaliser(self.rows[part].fixed, self.parts[part].fixed.n_penalised)

    @property
    def has_marginal_truncation(self) -> bool:
        return self.survival is not None and bool(self.survival.enters_late.any())

    @property
    def grouping_columns(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(name for factor in self.factors for name in factor.columns))

    @property
    def covariates(self) -> list[str]:
        """The columns that the distribution of a measurement depends on."""
        return self._columns_in([part for factor in self.factors for part in factor.parts.values()])

    @property
    def hazard_inputs(self) -> list[str]:
        """The marker's covariates that the hazard needs between visits, but for the time."""
        parts = []
        for own, associations in zip(self.responses, self.associations, strict=True):
            seen = [ASSOCIATIONS[name] for name in associations if name != "shared"]
            seen += ["subject_sd"] if "location" in seen and "subject_sd" in own.parts else []
            parts += [own.parts[name] for name in seen]
        names = self._columns_in(parts)
        return [name for name in names if name != self.specification.time]

    def _columns_in(self, parts: list[Part]) -> list[str]:
        encoders = [encoder for part in parts for encoder in (part.fixed, *part.random)]
        return columns_of(encoders, self.table)

    def encode(self, table: pd.DataFrame) -> dict[str, Matrices]:
        return encode_parts(self.parts, self.other_factors, table)

    def seen_from(self, factor: Factor) -> "Design":
        """The design with one grouping factor alone, as its subject."""
        if factor.is_subject:
            rows = {name: replace(matrices, others={}) for name, matrices in self.rows.items()}
            return replace(self, rows=rows, other_factors=())
        parts = {}
        rows = {}
        for name, part in self.parts.items():
            if part.predictor.owner != "family":
                continue
            of_factor = factor.parts.get(name) or Part(name, "linear", part.fixed)
            kind = "given" if part.kind == "uniform" else part.kind
            parts[name] = replace(of_factor, kind=kind, fixed=part.fixed, tau=part.tau)
            grouped = self.rows[name].others.get(part.predictor.effects + factor.suffix)
            random = grouped.random if grouped else np.zeros((len(self.y), 0))
            rows[name] = Matrices(self.rows[name].fixed, random, self.rows[name].offset)
        return replace(
            self,
            group=factor.name,
            group_columns=factor.columns,
            subjects=factor.levels,
            subject=factor.level,
            parts=parts,
            rows=rows,
            other_factors=(),
            survival=None,
            regressions={},
        )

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
        arrays = [self.y]
        for rows in self.rows.values():
            arrays += [rows.fixed, rows.random]
        if survival := self.survival:
            arrays += [survival.covariates, survival.follow_up, survival.event]
            if survival.encoders.entry:
                arrays.append(survival.entry)
        for rows in self.rows.values():
            for grouped in rows.others.values():
                arrays += [grouped.random, grouped.level]
        if self.response_encoder.censoring:
            arrays.append(self.response.side)
        if self.response.stated is not None:
            arrays.append(np.nan_to_num(self.response.stated, posinf=0, neginf=0))
        if self.response.time is not None:
            arrays.append(self.response.time)
        if self.response.weight is not None:
            arrays.append(self.response.weight)
        for regression in self.regressions.values():
            arrays += [np.nan_to_num(regression.y), regression.covariates]
        return arrays


def columns_of(encoders: list[Encoder], table: pd.DataFrame) -> list[str]:
    variables = [variable for encoder in encoders for variable in encoder.variables.values()]
    names = [name for variable in variables for name in variable.expression.columns]
    return [name for name in dict.fromkeys(names) if name in table]


def canonical_order(design: Design) -> Array:
    """By subject, and then by all else, so that there is one order however the rows came."""
    columns: list[Array] = []
    for rows in design.rows.values():
        columns += [*rows.fixed.T, *rows.random.T]
    for rows in design.rows.values():
        for grouped in rows.others.values():
            columns += [*grouped.random.T, grouped.level]
    return np.lexsort([*columns, *design.response.sort_keys(), design.subject])
