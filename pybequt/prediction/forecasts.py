"""With autocorrelation: what the measured rows of a series say about its later ones."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from pybequt.design import Design
from pybequt.design.response import gaps_between
from pybequt.design.series import innermost_factor
from pybequt.model.autocorrelation import Copula, State
from pybequt.model.families.conditional import SCORE_MEAN, SCORE_SD
from pybequt.model.likelihood import Measurements
from pybequt.model.predictors import draw_count, predictors
from pybequt.prediction.levels import level_of, numbered_labels
from pybequt.prediction.rows import EncodedRows, labels_of
from pybequt.support.arrays import Array, Values, chunks

# Rows that lie more than this many ranges back are forgotten, to within 1e-9.
_MEMORY = 21


def series_in(design: Design, rows: EncodedRows, subject: Array | None) -> Array:
    """Each row's subject, or level of the innermost factor. Unknown levels count down from −2."""
    if factor := innermost_factor(design):
        level = level_of(rows, factor)
        return np.where(level < 0, -2 - numbered_labels(rows, factor), level)
    return pd.factorize(labels_of(design, rows.table))[0] if subject is None else subject


@dataclass(frozen=True)
class EarlierRows:
    """For each row to predict: the `latest` measured row of its series that lies before it in time.

    That is −1 if there is none, and then the `gap` to it is infinite.
    """

    measured: Measurements
    latest: Array
    gap: Array

    @classmethod
    def of(cls, measured: Measurements, time: Array, series: Array) -> "EarlierRows":
        measured = measured.of_rows(measured.response.time_order[0])
        known = pd.DataFrame({"time": measured.response.time, "series": measured.response.series})
        known = known.assign(latest=known.index, then=known["time"])
        wanted = pd.DataFrame({"time": time, "series": series}).sort_values("time")
        known = known.sort_values("time", kind="stable")
        found = pd.merge_asof(wanted, known, on="time", by="series", allow_exact_matches=False)
        found = found.set_axis(wanted.index).sort_index()
        gap = (found["time"] - found["then"]).fillna(np.inf)
        return cls(measured, found["latest"].fillna(-1).to_numpy(dtype=int), gap.to_numpy())

    def of_rows(self, chosen: slice | Array) -> "EarlierRows":
        return replace(self, latest=self.latest[chosen], gap=self.gap[chosen])

    def _within_reach(self, copula: Copula) -> Array:
        """The measured rows that the forecasts depend on."""
        time = np.asarray(self.measured.response.time)
        series = np.asarray(self.measured.response.series)
        latest = self.latest[self.latest >= 0]
        earliest = time[latest].min(initial=np.inf) - _MEMORY * copula.range.max()
        is_recent = (time >= earliest) & (time <= time[latest].max(initial=-np.inf))
        return np.flatnonzero(is_recent & np.isin(series, series[latest]))

    def forecast(self, values: Values) -> Values:
        """The mean and the sd of each row's normal score, as draws × rows."""
        copula = Copula.of(values)
        relevant = self._within_reach(copula)
        state = State(*np.zeros((2, draw_count(values), len(self.latest))))
        for step in self.measured.of_rows(relevant).filtered(values):
            place = pd.Index(relevant[step.rows]).get_indexer(self.latest)
            state.mean[:, place >= 0] = step.states.mean[:, place[place >= 0]]
            state.explained[:, place >= 0] = step.states.explained[:, place[place >= 0]]
        expected = copula.forecast(state, self.gap)
        return {SCORE_MEAN: expected.mean, SCORE_SD: np.sqrt(expected.variance)}


def correlated_scores(
    values: Values,
    time: Array,
    series: Array,
    measured: Measurements | None,
    rng: np.random.Generator,
) -> Array:
    """Draws × rows of normal scores, which go on from any `measured` rows of their series."""
    n_new = len(time)
    if measured is not None:
        time = np.append(time, np.asarray(measured.response.time))
        series = np.append(series, np.asarray(measured.response.series))
    is_new = np.arange(len(time)) < n_new
    order = np.lexsort([~is_new, time, series])
    gaps = gaps_between(time[order], series[order])
    result = rng.standard_normal((draw_count(values), n_new))
    for draws in chunks(len(result), len(time)):
        chosen = {name: of_name[draws] for name, of_name in values.items()}
        scores = result[draws]
        if measured is not None:
            linear = predictors(chosen, measured.rows, measured.subject)
            scores = np.hstack([scores, measured.family.normal_scores(measured.response.y, linear)])
        scores = Copula.of(chosen).simulate(scores[:, order], gaps, is_new[order])
        result[draws] = scores[:, np.argsort(order)[:n_new]]
    return result
