"""A new subject's random effects given its own measurements, without refitting.

The history does not update the population parameters, nor the effects of a known centre: one
subject hardly would. The effects of its own visits, and of any other level that the fit has not
seen, are inferred with it, subject by subject.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from pybequt.design import Design, Factor
from pybequt.design.events import check_constant
from pybequt.design.groups import has_columns, labels_in
from pybequt.design.structure import columns_of
from pybequt.design.survival import followed
from pybequt.design.values import level_text, positions
from pybequt.errors import PyBeQutError
from pybequt.model.effects import EffectBlock
from pybequt.model.likelihood import Events, LikelihoodTerm, Measurements
from pybequt.model.model import Model
from pybequt.model.predictors import draw_count, take
from pybequt.prediction.levels import forgetting, level_of, with_level, within_subjects
from pybequt.prediction.particles import Density, metropolis, temper
from pybequt.prediction.rows import (
    Rows,
    encode_rows,
    group_if_present,
    labels_of,
    read_rows,
    response_columns,
    response_of,
)
from pybequt.support.arrays import Array, Values, block_slices, matrix_root

_LEAST_PARTICLES, _PARTICLES_TO_AN_EFFECT = 400, 40
_FINAL_STEPS = 30
_MOST_EFFECTS = 80


@dataclass(frozen=True)
class History:
    """For a joint model, each subject is known to be event-free from `entry` to `alive_at`.

    In `rows`, the levels of other factors that are inferred are numbered after the fitted ones.
    """

    rows: Rows
    y: Array
    side: Array | None
    subjects: pd.Index
    subject: Array
    entry: Array | None = None
    alive_at: Array | None = None

    @property
    def first_rows(self) -> Array:
        return np.unique(self.subject, return_index=True)[1]

    @property
    def one_row_each(self) -> pd.DataFrame:
        return self.rows.table.iloc[self.first_rows]


def _own_labels(design: Design, rows: Rows, factor: Factor) -> Array:
    """What tells a factor's levels apart within one subject, whose own columns may be absent."""
    names = [name for name in factor.columns if name not in design.group_columns]
    labels = labels_in(rows.table, names) if names else np.zeros(len(rows.table))
    return np.array([label if label is None else level_text(label) for label in labels])


def _with_own_levels(design: Design, rows: Rows, subject: Array) -> Rows:
    rows = forgetting(rows, within_subjects(design))
    for factor in design.factors:
        level = level_of(rows, factor).copy()
        pairs = np.column_stack([subject, pd.factorize(_own_labels(design, rows, factor))[0]])[
            level < 0
        ]
        level[level < 0] = (
            len(factor.levels) + np.unique(pairs, axis=0, return_inverse=True)[1].ravel()
        )
        rows = with_level(rows, factor, level)
    return rows


def history_of(design: Design, rows: Rows, subjects: pd.Index) -> History:
    subject = positions(subjects, labels_of(design, rows.table))
    return History(
        _with_own_levels(design, rows, subject), *response_of(design, rows.table), subjects, subject
    )


def read_history(design: Design, data: object) -> History:
    if design.group is None:
        raise PyBeQutError("This model has no random effects, so a history tells it nothing.")
    table, time, survival = read_rows(design, data), design.specification.time, design.survival
    constant = columns_of([survival.encoder], design.table) if survival else []
    entry = survival.encoders.entry if survival else None
    if entry and not has_columns(table, [n for n in entry.expression.columns if n in design.table]):
        entry = None
    constant += [name for name in entry.expression.columns if name in design.table] if entry else []
    # Which rows share a visit or a centre matters, so a history must say.
    groups = [
        n for factor in design.factors for n in factor.columns if n not in design.group_columns
    ]
    group = group_if_present(design, table)
    rows = encode_rows(design, table, (*response_columns(design), group, time, *constant, *groups))
    labels = pd.unique(labels_of(design, rows.table)).tolist()
    history = history_of(design, rows, pd.Index(labels, name=design.group))
    if survival is None:
        return history
    labelled = rows.table.assign(**{design.group: labels_of(design, rows.table)})
    reason = "The hazard takes one value a subject."
    check_constant(labelled, [*constant, *design.hazard_inputs], design.group, reason)
    times = pd.Series(rows.table[time].to_numpy(dtype=float)).groupby(history.subject)
    start = np.maximum(times.min().to_numpy(), 0) * bool(survival.encoders.entry)
    start = entry.encode(history.one_row_each)[:, 0] if entry else start
    return replace(history, entry=start, alive_at=np.maximum(times.max().to_numpy(), start))


def levels_after(design: Design, history: History, rows: Rows, subject: Array) -> Rows:
    """`rows`, with the levels that their subject's history has met."""
    for factor in design.factors:
        theirs = zip(history.subject, _own_labels(design, history.rows, factor), strict=True)
        met = dict(zip(theirs, level_of(history.rows, factor), strict=True))
        ours = zip(subject, _own_labels(design, rows, factor), strict=True)
        found = np.array([met.get(key, -1) for key in ours])
        rows = with_level(rows, factor, np.where(found < 0, level_of(rows, factor), found))
    return rows


class _Subject:
    """The posterior of one subject's unknown effects, stacked by block and then by level."""

    def __init__(self, model: Model, history: History, number: int) -> None:
        own, design = np.flatnonzero(history.subject == number), model.design
        rows = replace(history.rows, matrices=take(history.rows.matrices, own))
        # By factor: the fitted levels that the rows have, and how many new ones.
        self.known, counts = {design.group: np.zeros(0, dtype=int)}, {design.group: 1}
        for factor in design.factors:
            used, level = np.unique(level_of(rows, factor), return_inverse=True)
            self.known[factor.name] = used[used < len(factor.levels)]
            counts[factor.name] = len(used) - len(self.known[factor.name])
            rows = with_level(rows, factor, level)
        self.model, self.rows, self.counts = model, rows.matrices, counts
        self.spans = block_slices(tuple(counts[b.group] * b.size for b in model.blocks))
        side = None if history.side is None else history.side[own]
        self.terms: list[LikelihoodTerm] = [
            Measurements(model.family, history.y[own], self.rows, np.zeros_like(own), side)
        ]
        if history.entry is not None and history.alive_at is not None:
            entry, alive_at = history.entry[[number]], history.alive_at[[number]]
            if alive_at > entry:
                first = history.rows.table.iloc[own[:1]]
                self.terms.append(Events(followed(design, first, entry, alive_at)))

    def by_block(self, effects: Array) -> Iterator[tuple[EffectBlock, Array]]:
        for block, span in zip(self.model.blocks, self.spans, strict=True):
            yield (
                block,
                effects[:, span].reshape(len(effects), self.counts[block.group], block.size),
            )

    def given(self, values: Values, chosen: Array) -> Values:
        """The chosen draws of the population parameters, and of the known levels' effects."""
        found = {name: own[chosen] for name, own in self.model.population_of(values).items()}
        for block in (block for block in self.model.blocks if block.suffix):
            for name in map(block.name, block.parts):
                found[name] = values[name][:, self.known[block.group]][chosen]
        return found

    def density(self, given: Values) -> Density:
        priors = [block.log_density(given) for block in self.model.blocks]

        def evaluate(effects: Array) -> tuple[Array, Array]:
            values, prior = dict(given), []
            for log_density, (block, own) in zip(priors, self.by_block(effects), strict=True):
                prior.append(log_density(own))
                for name, new in block.named(own).items():
                    values[name] = np.hstack([given[name], new]) if block.suffix else new
            likelihood = [term.log_likelihood(values)[:, 0] for term in self.terms]
            return np.sum(prior, axis=0), np.sum(likelihood, axis=0)

        return evaluate

    def shifts(self, given: Values, means: Values, covariance: Array) -> Array:
        """How far the subject's effects move, to first order, as coefficients leave their means."""
        shifts = np.zeros((draw_count(given), len(covariance)))
        for block, span in zip(self.model.subject_blocks, self.spans, strict=False):
            for part in (part for part in block.parts.values() if part.fixed_terms):
                rows, (name, _, variance) = self.rows[part.name], part.symbols
                own, prior = span.start + block.places[part.name], means[variance][0]
                root = matrix_root(prior)
                absorb = root @ np.linalg.pinv(rows.random @ root) @ rows.fixed
                known = np.eye(len(root)) - covariance[np.ix_(own, own)] @ np.linalg.inv(prior)
                shifts[:, own] = (means[name] - given[name]) @ (known @ absorb).T
        return shifts

    def sample(self, values: Values, rng: np.random.Generator) -> Array:
        """Find the effects at the posterior means, then move each particle under its own draw."""
        count, size = draw_count(values), self.spans[-1].stop
        if size > _MOST_EFFECTS:
            raise PyBeQutError(
                f"A subject's history has {size} unknown random effects, with those of its visits "
                f"or other levels, and the limit is {_MOST_EFFECTS}. Fit the model with its rows."
            )
        particles = max(count, _LEAST_PARTICLES, _PARTICLES_TO_AN_EFFECT * size)
        given = self.given(values, np.arange(particles) % count)
        means = {name: np.broadcast_to(v.mean(axis=0), v.shape) for name, v in given.items()}
        drawn = [block.draw(means, self.counts[block.group], rng) for block in self.model.blocks]
        effects = np.hstack([own.reshape(particles, -1) for own in drawn])
        effects, centre, covariance = temper(self.density(means), effects, rng)
        shifts, root = self.shifts(given, means, covariance), matrix_root(covariance)
        steps = max(_FINAL_STEPS, 2 * size)
        return metropolis(
            self.density(given), effects + shifts, centre + shifts, root, 1.0, steps, rng
        )[0][:count]


def effects_given(
    model: Model, values: Values, history: History, rng: np.random.Generator
) -> Values:
    """`values`, with the history's subjects for the fitted ones and its new levels appended."""
    found: dict[str, list[Array]] = {}
    for block in model.blocks:
        found |= {
            name: [values[name]] if block.suffix else [] for name in map(block.name, block.parts)
        }
    for number in range(len(history.subjects)):
        subject = _Subject(model, history, number)
        for block, effects in subject.by_block(subject.sample(values, rng)):
            for name, own in block.named(effects).items():
                found[name].append(own)
    return values | {name: np.concatenate(own, axis=1) for name, own in found.items()}
