"""A new subject's random effects given its own measurements, without refitting.

Tempered sequential Monte Carlo finds them at the posterior means. Each particle is then paired
with one posterior draw of the population parameters and moved by Metropolis steps under that
draw. The history does not update the population parameters: one subject hardly would.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.optimize import brentq

from pybequt.design import Design
from pybequt.design.structure import columns_of
from pybequt.design.survival import check_constant, followed_to
from pybequt.design.values import positions
from pybequt.errors import PyBeQutError
from pybequt.model.likelihood import Events, LikelihoodTerm, Measurements
from pybequt.model.model import Model
from pybequt.model.predictors import draw_count, take
from pybequt.prediction.rows import Rows, encode_rows, group_if_present, labels_of, response_columns
from pybequt.reading import as_table
from pybequt.support.arrays import Array, Values, block_slices, matrix_root

_LEAST_PARTICLES = 400
_STEPS_EACH_TEMPERATURE = 6
_FINAL_STEPS = 30
_Density = Callable[[Array], tuple[Array, Array]]


@dataclass(frozen=True)
class History:
    """For a joint model, `alive_at` holds the time to which each subject is known to survive."""

    rows: Rows
    y: Array
    subjects: pd.Index
    subject: Array
    alive_at: Array | None

    @property
    def one_row_each(self) -> pd.DataFrame:
        return self.rows.table.iloc[np.unique(self.subject, return_index=True)[1]]


def read_history(design: Design, data: object) -> History:
    if design.group is None:
        raise PyBeQutError("This model has no random effects, so a history tells it nothing.")
    table, time = as_table(data, design.group), design.specification.time
    constant = columns_of([design.survival.encoder], design.table) if design.survival else []
    group = group_if_present(design, table)
    rows = encode_rows(design, table, (*response_columns(design), group, time, *constant))
    labels = labels_of(design, rows.table)
    subjects = pd.Index(pd.unique(labels).tolist(), name=design.group)
    subject, alive_at = positions(subjects, labels), None
    if time is not None:
        if design.specification.association == "value":
            constant += [name for name in design.covariates if name != time]
        labelled = rows.table.assign(**{design.group: labels})
        check_constant(labelled, constant, design.group, "The hazard takes one value a subject.")
        alive_at = (
            pd.Series(rows.table[time].to_numpy(dtype=float)).groupby(subject).max().to_numpy()
        )
    return History(rows, design.response.encode(rows.table)[:, 0], subjects, subject, alive_at)


class _Subject:
    """The posterior of one subject's effects, stacked over the parts."""

    def __init__(self, model: Model, history: History, number: int) -> None:
        own = np.flatnonzero(history.subject == number)
        self.model, self.rows = model, take(history.rows.matrices, own)
        self.spans = block_slices(tuple(len(block.members) for block in model.blocks))
        self.terms: list[LikelihoodTerm] = [
            Measurements(model.family, history.y[own], self.rows, np.zeros_like(own))
        ]
        if history.alive_at is not None and history.alive_at[number] > 0:
            first, alive_at = history.rows.table.iloc[own[:1]], history.alive_at[[number]]
            self.terms.append(Events(followed_to(model.design, first, alive_at)))

    def named(self, effects: Array) -> Values:
        pairs = zip(self.model.blocks, self.spans, strict=True)
        return {block.name: effects[:, None, span] for block, span in pairs}

    def density(self, population: Values) -> _Density:
        """A function from effects to their log prior and their log-likelihood."""
        priors = [block.log_density(population) for block in self.model.blocks]

        def evaluate(effects: Array) -> tuple[Array, Array]:
            values = population | self.named(effects)
            prior = [own(effects[:, span]) for own, span in zip(priors, self.spans, strict=True)]
            likelihood = [term.log_likelihood(values)[:, 0] for term in self.terms]
            return np.sum(prior, axis=0), np.sum(likelihood, axis=0)

        return evaluate

    def shifts(self, population: Values, means: Values, covariance: Array) -> Array:
        """How far the effects move, to first order, when the coefficients leave their means."""
        shifts = np.zeros((draw_count(population), len(covariance)))
        for block, span in zip(self.model.blocks, self.spans, strict=True):
            if (part := self.model.design.parts[block.part]).fixed_terms:
                rows, (name, _, variance) = self.rows[part.name], part.symbols
                root = matrix_root(means[variance][0])
                absorb = root @ np.linalg.pinv(rows.random @ root) @ rows.fixed
                known = np.eye(len(root)) - covariance[span, span] @ np.linalg.inv(
                    means[variance][0]
                )
                shifts[:, span] = (means[name] - population[name]) @ (known @ absorb).T
        return shifts


def _metropolis(
    density: _Density,
    effects: Array,
    centre: Array,
    root: Array,
    heat: float,
    steps: int,
    rng: np.random.Generator,
) -> tuple[Array, Array]:
    """Alternate random-walk steps with independent proposals from a t distribution."""
    count, size = effects.shape
    whiten, degrees = np.linalg.inv(root), 6

    def log_proposal(points: Array) -> Array:
        distance = (((points - centre) @ whiten.T) ** 2).sum(axis=1)
        return np.asarray(-(degrees + size) / 2 * np.log1p(distance / degrees))

    prior, likelihood = density(effects)
    for step in range(steps):
        noise = rng.standard_normal((count, size)) @ root.T
        if step % 2:
            proposed, correction = effects + noise * 1.7 / np.sqrt(size), np.zeros(count)
        else:
            proposed = centre + noise / np.sqrt(rng.chisquare(degrees, (count, 1)) / degrees)
            correction = log_proposal(effects) - log_proposal(proposed)
        new_prior, new_likelihood = density(proposed)
        gain = new_prior - prior + heat * (new_likelihood - likelihood) + correction
        accept = -rng.exponential(size=count) < gain
        effects = np.where(accept[:, None], proposed, effects)
        prior, likelihood = (
            np.where(accept, new_prior, prior),
            np.where(accept, new_likelihood, likelihood),
        )
    return effects, likelihood


def _heating(likelihood: Array, room: float) -> float:
    """The largest rise in temperature that leaves half of the particles effective."""
    relative = np.maximum(likelihood - likelihood.max(), -1e200)

    def spare(log_rise: float) -> float:
        weights = np.exp(np.exp(log_rise) * relative)
        return float(weights.mean() ** 2 / (weights**2).mean() - 0.5)

    return room if spare(np.log(room)) >= 0 else float(np.exp(brentq(spare, -500, np.log(room))))


def _sample_subject(subject: _Subject, population: Values, rng: np.random.Generator) -> Array:
    count = draw_count(population)
    means = {name: np.broadcast_to(v.mean(axis=0), v.shape) for name, v in population.items()}
    effects = np.hstack([e[:, 0] for e in subject.model.new_effects(means, 1, rng).values()])
    density, heat = subject.density(means), 0.0
    likelihood = density(effects)[1]
    for _ in range(300):
        rise = _heating(likelihood, 1 - heat)
        heat += rise
        weights = np.exp(rise * (likelihood - likelihood.max()))
        effects = effects[rng.choice(count, count, p=weights / weights.sum())]
        centre, covariance = effects.mean(axis=0), np.atleast_2d(np.cov(effects.T))
        root = matrix_root(covariance)
        effects, likelihood = _metropolis(
            density, effects, centre, root, heat, _STEPS_EACH_TEMPERATURE, rng
        )
        if heat >= 1 - 1e-12:
            shifts = subject.shifts(population, means, covariance)
            final = subject.density(population)
            return _metropolis(
                final, effects + shifts, centre + shifts, root, 1.0, _FINAL_STEPS, rng
            )[0]
    raise PyBeQutError("A history lies far outside what the fit allows. Check its units.")


def effects_given(
    model: Model, values: Values, history: History, rng: np.random.Generator
) -> Values:
    """`values`, with its random effects replaced by draws for the subjects of the history."""
    count = draw_count(values)
    repeated = np.arange(max(count, _LEAST_PARTICLES)) % count
    population = {name: v[repeated] for name, v in model.population_of(values).items()}
    found = []
    for number in range(len(history.subjects)):
        subject = _Subject(model, history, number)
        found.append(subject.named(_sample_subject(subject, population, rng)[:count]))
    return values | {
        name: np.concatenate([own[name] for own in found], axis=1) for name in found[0]
    }
