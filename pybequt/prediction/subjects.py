"""Whose random effects a prediction uses."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pybequt.design.values import positions
from pybequt.errors import PyBeQutError, listed, named, option
from pybequt.model.families.distribution import Distribution
from pybequt.model.families.family import Pairs
from pybequt.model.model import Model
from pybequt.model.predictors import predictors, take
from pybequt.posterior.posterior import Posterior
from pybequt.prediction.history import effects_given, levels_after, read_history
from pybequt.prediction.levels import forgetting, has_unknown_level, level_of, within_subjects
from pybequt.prediction.mixtures import Mixture
from pybequt.prediction.rows import Rows, encode_rows, group_if_present, labels_of, read_rows
from pybequt.support.arrays import Array, Values

SUBJECTS = ("fitted", "typical", "population", "history")
# A tail probability varies much between draws, and these need no random effects.
_LEAST_POPULATION_DRAWS = 3000


def _options_for_new_subjects() -> str:
    return (
        f"For a subject who is not in the fit, pass {option('subject', 'typical')} (random effects "
        f"zero), {option('subject', 'population')} (marginal: random effects integrated out), or "
        f"{option('history')} with that subject's own measurements."
    )


def check_subject(kind: object) -> None:
    if kind is not None and (not isinstance(kind, str) or kind not in SUBJECTS):
        raise PyBeQutError(
            f"{named('subject')} must be one of {listed(SUBJECTS)}, for all rows at once; got "
            f"{kind!r:.60}. To predict for particular subjects, name them in the new data."
        )


@dataclass(frozen=True)
class Target:
    """Rows to predict, and the parameters for them; `subject` indexes the effects, if any."""

    model: Model
    kind: str
    rows: Rows
    subject: Array | None
    means: Values
    draws: Values
    population_draws: Values

    def centres(self, values: Values, piece: slice | Array) -> Values:
        subject = None if self.subject is None else self.subject[piece]
        return predictors(values, take(self.rows.matrices, piece), subject)

    @cached_property
    def is_integrated(self) -> Array:
        """Which rows have effects that are not known, and so are integrated out."""
        unknown = has_unknown_level(self.model.design, self.rows)
        return np.asarray(unknown & (self.kind != "typical") | (self.kind == "population"))

    @property
    def has_uniform_tau(self) -> bool:
        return self.kind == "population" and not all(b.is_normal for b in self.model.blocks)

    def of_rows(self, chosen: Array) -> "Target":
        table, matrices = self.rows.table.iloc[chosen], take(self.rows.matrices, chosen)
        subject = None if self.subject is None else self.subject[chosen]
        return replace(
            self, rows=replace(self.rows, table=table, matrices=matrices), subject=subject
        )

    def distribution(self, values: Values, piece: slice) -> Distribution | Mixture:
        """Of each row, under the one draw in `values`."""
        centres, covariances = self.centres(values, piece), self.covariances(values, piece)
        if covariances:
            return Mixture(self.model.family, centres, covariances)
        return self.model.family.at({name: own[0] for name, own in centres.items()})

    def covariances(self, values: Values, piece: slice | Array) -> Pairs:
        """What unknown effects add to each pair of predictors, as draws × rows."""
        found: Pairs = {}
        for block in self.model.blocks if self.kind != "typical" else ():
            unknown = {}
            for part in block.parts:
                rows = self.rows.matrices[part][piece]
                random, level = rows.others.get(block.name(part), (rows.random, None))
                unknown[part] = random * (
                    self.kind == "population" if level is None else level[:, None] < 0
                )
            if not any(own.any() for own in unknown.values()):
                continue
            for one, other, symbol in block.pairs():
                own = np.einsum(
                    "ja,sab,jb->sj", unknown[one], values[f"Sigma_{symbol}"], unknown[other]
                )
                found[one, other] = found[other, one] = found.get((one, other), 0) + own
        return found


def find_target(
    posterior: Posterior,
    newdata: object,
    subject: str | None,
    history: object,
    draws: int | None,
    rng: np.random.Generator,
    also: tuple[str | None, ...] = (),
    remedy: str | None = None,
) -> Target:
    design, remedy = posterior.design, remedy or _options_for_new_subjects()
    kind = subject if subject is not None else "fitted" if history is None else "history"
    check_subject(kind)
    if (kind == "history") != (history is not None):
        raise PyBeQutError(
            f"{option('subject', 'history')} and {option('history')}, that subject's measurements, "
            "go together."
        )
    newdata = history if newdata is None else newdata
    table = None if newdata is None else read_rows(design, newdata)
    group = None if table is None else group_if_present(design, table)
    if kind == "fitted" and design.group and table is not None and group is None:
        raise PyBeQutError(f"The new data have no column {design.group!r}. {remedy}")
    rows = encode_rows(design, table, (*also, group if kind in ("fitted", "history") else None))
    means, values, index = posterior.means(), posterior.sample(draws), None
    population = posterior.population_sample(draws and max(draws, _LEAST_POPULATION_DRAWS))
    labels = labels_of(design, rows.table)
    if kind != "fitted":
        # A new subject's visits are new too, whereas its centre may be a known one.
        rows = forgetting(rows, design.factors if kind == "typical" else within_subjects(design))
    if any((level_of(rows, factor) >= 0).any() for factor in design.factors):
        population = values
    if kind == "fitted" and design.group:
        index = positions(design.subjects, labels)
        if (index < 0).any():
            unseen = listed(dict.fromkeys(labels[index < 0]))
            raise PyBeQutError(f"The fit has not seen {design.group} {unseen}. {remedy}")
    elif kind == "history":
        known = read_history(design, history)
        index = positions(known.subjects, labels)
        if len(known.subjects) == 1 and (group is None or design.group not in known.rows.table):
            index = np.zeros_like(index) if len(set(labels)) == 1 else index
        if (index < 0).any():
            raise PyBeQutError(
                f"The history has no measurements of {design.group} "
                f"{listed(dict.fromkeys(labels[index < 0]))}. With several subjects, both tables "
                f"need the column {design.group!r}."
            )
        values, rows = (
            effects_given(posterior.model, values, known, rng),
            levels_after(design, known, rows, index),
        )
        for name in posterior.model.effect_names:
            # Other factors' fitted levels keep their exact means, and the history's follow them.
            fitted = means[name][:, : 0 if name in ("b", "u", "a") else None]
            means[name] = np.hstack([fitted, values[name][:, fitted.shape[1] :].mean(axis=0)[None]])
    return Target(posterior.model, kind, rows, index, means, values, population)
