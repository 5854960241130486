"""A new subject's random effects given its own measurements, without refitting.

The history does not update the population parameters, nor the effects of a known centre: one
subject hardly would. The effects of its own visits, and of any other level that the fit has not
seen, are inferred with it, subject by subject.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from pybequt.design import Design, Factor, Response
from pybequt.design.encoding import Variable
from pybequt.design.event_outcomes import check_constant
from pybequt.design.groups import has_columns, labels_in
from pybequt.design.hazard_columns import followed
from pybequt.design.structure import columns_of
from pybequt.design.values import level_text, positions
from pybequt.errors import PyBeQutError
from pybequt.model.effects import EffectBlock
from pybequt.model.likelihood import EventTimes, LikelihoodTerm, Measurements
from pybequt.model.model import Model
from pybequt.model.predictors import draw_count, take
from pybequt.prediction.levels import forgetting, level_of, with_level, within_subjects
from pybequt.prediction.particles import Density, metropolis, temper
from pybequt.prediction.rows import EncodedRows, encode_rows, group_if_present, labels_of, read_rows
from pybequt.support.arrays import Array, Values, block_slices, matrix_root

_LEAST_PARTICLES = 400
_PARTICLES_TO_AN_EFFECT = 40
_FINAL_STEPS = 30
_MOST_EFFECTS = 80


@dataclass(frozen=True)
class History:
    """For a joint model, each subject is known to be event-free from `entry` to `alive_at`.

    In `rows`, the levels of other factors that are inferred are numbered after the fitted ones.
    """

    rows: EncodedRows
    response: Response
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


def _labels_within_subject(design: Design, rows: EncodedRows, factor: Factor) -> Array:
    """What tells a factor's levels apart within one subject, whose own columns may be absent."""
    names = [name for name in factor.columns if name not in design.group_columns]
    labels = labels_in(rows.table, names) if names else np.zeros(len(rows.table))
    return np.array([label if label is None else level_text(label) for label in labels])


def _with_inferred_levels(design: Design, rows: EncodedRows, subject: Array) -> EncodedRows:
    rows = forgetting(rows, within_subjects(design))
    for factor in design.factors:
        level = level_of(rows, factor).copy()
        is_new = level < 0
        labels = pd.factorize(_labels_within_subject(design, rows, factor))[0]
        pairs = np.column_stack([subject, labels])[is_new]
        numbers = np.unique(pairs, axis=0, return_inverse=True)[1].ravel()
        level[is_new] = len(factor.levels) + numbers
        rows = with_level(rows, factor, level)
    return rows


def history_of(design: Design, rows: EncodedRows, subjects: pd.Index) -> History:
    subject = positions(subjects, labels_of(design, rows.table))
    return History(
        _with_inferred_levels(design, rows, subject),
        design.response_encoder.encode(rows.table),
        subjects,
        subject,
    )


def _stated_entry(design: Design, table: pd.DataFrame) -> Variable | None:
    """The entry time of a model with delayed entry, if the table has its columns."""
    entry = design.survival.encoders.entry if design.survival else None
    if entry is None:
        return None
    needed = [name for name in entry.expression.columns if name in design.table]
    return entry if has_columns(table, needed) else None


def read_history(design: Design, data: object) -> History:
    if design.group is None:
        raise PyBeQutError("This model has no random effects, so a history tells it nothing.")
    table = read_rows(design, data)
    time = design.specification.time
    survival = design.survival
    entry = _stated_entry(design, table)
    constant = columns_of([survival.encoder], design.table) if survival else []
    if entry:
        constant += [name for name in entry.expression.columns if name in design.table]
    # Which rows share a visit or a centre matters, so a history must say.
    others = [name for name in design.grouping_columns if name not in design.group_columns]
    group = group_if_present(design, table)
    rows = encode_rows(design, table, (*design.response_columns, group, time, *constant, *others))
    labels = labels_of(design, rows.table)
    history = history_of(design, rows, pd.Index(pd.unique(labels).tolist(), name=design.group))
    if survival is None:
        return history

    labelled = rows.table.assign(**{design.group: labels})
    reason = "The hazard takes one value a subject."
    check_constant(labelled, [*constant, *design.hazard_inputs], design.group, reason)
    times = pd.Series(rows.table[time].to_numpy(dtype=float)).groupby(history.subject)
    if entry:
        start = entry.encode(history.one_row_each)[:, 0]
    elif survival.encoders.entry:
        start = np.maximum(times.min().to_numpy(), 0)
    else:
        start = np.zeros(len(history.subjects))
    return replace(history, entry=start, alive_at=np.maximum(times.max().to_numpy(), start))


def levels_after(
    design: Design, history: History, rows: EncodedRows, subject: Array
) -> EncodedRows:
    """`rows`, with the levels that their subject's history has met."""
    for factor in design.factors:
        in_history = zip(
            history.subject, _labels_within_subject(design, history.rows, factor), strict=True
        )
        met = dict(zip(in_history, level_of(history.rows, factor), strict=True))
        in_rows = zip(subject, _labels_within_subject(design, rows, factor), strict=True)
        met_level = np.array([met.get(key, -1) for key in in_rows])
        rows = with_level(rows, factor, np.where(met_level < 0, level_of(rows, factor), met_level))
    return rows


class _SubjectPosterior:
    """The posterior of one subject's unknown effects, stacked by block and then by level."""

    def __init__(self, model: Model, history: History, number: int) -> None:
        subject_rows = np.flatnonzero(history.subject == number)
        design = model.design
        rows = replace(history.rows, matrices=take(history.rows.matrices, subject_rows))
        # By factor: the fitted levels that the rows have, and how many new ones.
        self.known = {design.group: np.zeros(0, dtype=int)}
        counts = {design.group: 1}
        for factor in design.factors:
            used, level = np.unique(level_of(rows, factor), return_inverse=True)
            self.known[factor.name] = used[used < len(factor.levels)]
            counts[factor.name] = len(used) - len(self.known[factor.name])
            rows = with_level(rows, factor, level)
        self.model = model
        self.rows = rows.matrices
        self.counts = counts
        self.spans = block_slices(tuple(counts[b.group] * b.size for b in model.blocks))
        response = history.response[subject_rows]
        self.terms: list[LikelihoodTerm] = [
            Measurements(model.family, response, self.rows, np.zeros_like(subject_rows))
        ]
        if history.entry is not None and history.alive_at is not None:
            entry = history.entry[[number]]
            alive_at = history.alive_at[[number]]
            if alive_at > entry:
                first = history.rows.table.iloc[subject_rows[:1]]
                self.terms.append(EventTimes(followed(design, first, entry, alive_at)))

    def by_block(self, effects: Array) -> Iterator[tuple[EffectBlock, Array]]:
        for block, span in zip(self.model.blocks, self.spans, strict=True):
            shape = (len(effects), self.counts[block.group], block.size)
            yield block, effects[:, span].reshape(shape)

    def given(self, values: Values, chosen: Array) -> Values:
        """The chosen draws of the population parameters, and of the known levels' effects."""
        given = {name: draws[chosen] for name, draws in self.model.population_of(values).items()}
        for block in self.model.blocks:
            if not block.suffix:
                continue
            for name in map(block.name, block.parts):
                given[name] = values[name][:, self.known[block.group]][chosen]
        return given

    def density(self, given: Values) -> Density:
        priors = [block.log_density(given) for block in self.model.blocks]

        def evaluate(effects: Array) -> tuple[Array, Array]:
            values = dict(given)
            prior = []
            for log_density, (block, of_block) in zip(priors, self.by_block(effects), strict=True):
                prior.append(log_density(of_block))
                for name, new in block.named(of_block).items():
                    values[name] = np.hstack([given[name], new]) if block.suffix else new
            likelihood = [term.log_likelihood(values)[:, 0] for term in self.terms]
            return np.sum(prior, axis=0), np.sum(likelihood, axis=0)

        return evaluate

    def shifts(self, given: Values, means: Values, covariance: Array) -> Array:
        """How far the subject's effects move, to first order, as coefficients leave their means."""
        shifts = np.zeros((draw_count(given), len(covariance)))
        for block, span in zip(self.model.subject_blocks, self.spans, strict=False):
            for part in block.parts.values():
                if not part.fixed_terms:
                    continue
                rows = self.rows[part.name]
                places = span.start + block.places[part.name]
                prior = means[part.symbols.covariance][0]
                root = matrix_root(prior)
                centring = root @ np.linalg.pinv(rows.random @ root) @ rows.fixed
                shrinkage = covariance[np.ix_(places, places)] @ np.linalg.inv(prior)
                name = part.symbols.coefficients
                slopes = (np.eye(len(root)) - shrinkage) @ centring
                shifts[:, places] = (means[name] - given[name]) @ slopes.T
        return shifts

    def sample(self, values: Values, rng: np.random.Generator) -> Array:
        """Find the effects at the posterior means, then move each particle under its own draw."""
        count = draw_count(values)
        size = self.spans[-1].stop
        if size > _MOST_EFFECTS:
            raise PyBeQutError(
                f"A subject's history has {size} unknown random effects, with those of its visits "
                f"or other levels, and the limit is {_MOST_EFFECTS}. Fit the model with its rows."
            )
        particles = max(count, _LEAST_PARTICLES, _PARTICLES_TO_AN_EFFECT * size)
        given = self.given(values, np.arange(particles) % count)
        means = {name: np.broadcast_to(v.mean(axis=0), v.shape) for name, v in given.items()}
        drawn = [block.draw(means, self.counts[block.group], rng) for block in self.model.blocks]
        effects = np.hstack([of_block.reshape(particles, -1) for of_block in drawn])
        effects, centre, covariance = temper(self.density(means), effects, rng)
        shifts = self.shifts(given, means, covariance)
        root = matrix_root(covariance)
        steps = max(_FINAL_STEPS, 2 * size)
        density = self.density(given)
        effects, _ = metropolis(density, effects + shifts, centre + shifts, root, 1.0, steps, rng)
        return effects[:count]


def effects_given(
    model: Model, values: Values, history: History, rng: np.random.Generator
) -> Values:
    """`values`, with the history's subjects for the fitted ones and its new levels appended."""
    pieces: dict[str, list[Array]] = {}
    for block in model.blocks:
        pieces |= {
            name: [values[name]] if block.suffix else [] for name in map(block.name, block.parts)
        }
    for number in range(len(history.subjects)):
        subject = _SubjectPosterior(model, history, number)
        for block, effects in subject.by_block(subject.sample(values, rng)):
            for name, of_part in block.named(effects).items():
                pieces[name].append(of_part)
    return values | {
        name: np.concatenate(by_subject, axis=1) for name, by_subject in pieces.items()
    }
