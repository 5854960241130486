"""Whose random effects a prediction uses."""

from dataclasses import dataclass

import numpy as np

from pybequt.design.values import positions
from pybequt.errors import PyBeQutError, listed, named, option
from pybequt.model.families.distribution import Distribution
from pybequt.model.model import Model
from pybequt.model.predictors import predictors, take
from pybequt.posterior.posterior import Posterior
from pybequt.prediction.history import effects_given, read_history
from pybequt.prediction.rows import Rows, encode_rows, group_if_present, labels_of
from pybequt.reading import as_table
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

    def distribution(self, values: Values, piece: slice) -> Distribution:
        """Of each row, under the one draw in `values`."""
        return self.model.family.at({n: own[0] for n, own in self.centres(values, piece).items()})

    def spreads(self, values: Values, piece: slice) -> Values:
        """The sd that unknown effects add to each predictor, as draws × rows."""
        spreads = {}
        for block in self.model.blocks:
            if self.kind == "population" and block.covariance:
                random = self.rows.matrices[block.part].random[piece]
                variance = np.einsum("ja,sab,jb->sj", random, values[block.covariance], random)
                spreads[block.part] = np.sqrt(np.maximum(variance, 0))
        return spreads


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
    table = None if newdata is None else as_table(newdata, design.group)
    group = None if table is None else group_if_present(design, table)
    if kind == "fitted" and design.group and table is not None and group is None:
        raise PyBeQutError(f"The new data have no column {design.group!r}. {remedy}")
    rows = encode_rows(design, table, (*also, group if kind in ("fitted", "history") else None))
    means, values, index = posterior.means(), posterior.sample(draws), None
    population = posterior.population_sample(draws and max(draws, _LEAST_POPULATION_DRAWS))
    labels = labels_of(design, rows.table)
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
        values = effects_given(posterior.model, values, known, rng)
        means |= {name: values[name].mean(axis=0)[None] for name in posterior.model.effect_names}
    return Target(posterior.model, kind, rows, index, means, values, population)
