"""The terms of a subject's likelihood, given its random effects."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from pybequt.design import Design, Matrices, Response, Survival
from pybequt.model import censoring, hazard
from pybequt.model.autocorrelation import Copula, NextScore, State
from pybequt.model.families.distribution import Distribution
from pybequt.model.families.family import Family
from pybequt.model.parameters import HAZARD, Parameter
from pybequt.model.predictors import draw_count, feature_values, predictors, take
from pybequt.support.arrays import Array, Values, chunks


class LikelihoodTerm(Protocol):
    def log_likelihood(self, values: Values) -> Array:
        """Draws × subjects."""


class Filtered(NamedTuple):
    """Some rows' numbers, and for each draw their distribution, normal scores and filter."""

    rows: Array
    marginal: Distribution
    scores: Array
    expected: NextScore
    states: State


@dataclass(frozen=True)
class Measurements:
    """Rows of the response; `subject` says whose effects each takes."""

    family: Family
    response: Response
    rows: dict[str, Matrices]
    subject: Array

    def of_rows(self, rows: Array) -> "Measurements":
        return Measurements(
            self.family, self.response[rows], take(self.rows, rows), self.subject[rows]
        )

    def predictors_by_chunk(
        self, values: Values, copies: int = 1
    ) -> Iterator[tuple[slice, Values]]:
        """Draws × a few rows at a time, so few that `copies` such arrays take little memory."""
        for piece in chunks(len(self.response), copies * draw_count(values)):
            yield piece, predictors(values, take(self.rows, piece), self.subject[piece])

    def by_row(self, values: Values) -> Iterator[tuple[slice | Array, Array]]:
        """The log density, or a censored row's log chance, as draws × a few rows at a time.

        With autocorrelation it is given the earlier rows, so that a series' terms add up to its
        joint log density.
        """
        if self.response.time is None:
            for piece, linear in self.predictors_by_chunk(values):
                yield piece, censoring.log_likelihood(self.family.at(linear), self.response[piece])
            return
        for step in self.filtered(values):
            log_density = step.marginal.logpdf(self.response.y[step.rows])
            yield step.rows, log_density + step.expected.log_ratio(step.scores)

    def filtered(self, values: Values) -> Iterator[Filtered]:
        """With autocorrelation: the Kalman filter, over a few rows at a time and in time order."""
        copula = Copula.of(values)
        order, gaps = self.response.time_order
        state = None
        for piece in chunks(len(order), draw_count(values)):
            rows = order[piece]
            marginal = self.family.at(predictors(values, take(self.rows, rows), self.subject[rows]))
            scores = marginal._normal_score(self.response.y[rows])
            expected, states = copula.filter(scores, gaps[piece], state)
            state = State(states.mean[:, -1:], states.explained[:, -1:])
            yield Filtered(rows, marginal, scores, expected, states)

    def log_likelihood(self, values: Values) -> Array:
        total = np.zeros((draw_count(values), self.subject.max() + 1))
        for piece, log_density in self.by_row(values):
            order = np.argsort(self.subject[piece], kind="stable")
            subjects, starts = np.unique(self.subject[piece][order], return_index=True)
            total[:, subjects] += np.add.reduceat(log_density[:, order], starts, axis=1)
        return total


@dataclass(frozen=True)
class EventTimes:
    """Each subject's event, or its censoring, at the end of its follow-up."""

    survival: Survival

    def by_cause(self, values: Values) -> Iterator[tuple[Array, Array]]:
        """Each cause's shape, and its log relative hazard as draws × subjects × times."""
        survival = self.survival
        features = [feature_values(values, f, len(survival.event)) for f in survival.features]
        for cause in range(survival.causes):
            of_cause = {
                name: values[name].reshape(draw_count(values), survival.causes, -1)[:, cause]
                for name in ("gamma", "association", "shape", "spline")
                if name in values
            }
            risk = (of_cause["gamma"] @ survival.covariates.T)[..., None]
            for association, feature in zip(of_cause["association"].T, features, strict=True):
                risk = risk + association[:, None, None] * feature
            if "spline" in of_cause:
                risk = risk + np.tensordot(of_cause["spline"], survival.spline, (1, 2))
            yield of_cause["shape"], risk

    def cumulative_hazards(self, values: Values) -> Array:
        """Causes × draws × subjects."""
        entry = self.survival.entry
        end = self.survival.follow_up
        by_cause = [
            hazard.cumulative_hazard(entry, end, shape, risk)
            for shape, risk in self.by_cause(values)
        ]
        return np.array(by_cause)

    def log_likelihood(self, values: Values) -> Array:
        survival = self.survival
        by_cause = [
            hazard.log_likelihood(
                survival.entry, survival.follow_up, survival.event == cause, shape, risk
            )
            for cause, (shape, risk) in enumerate(self.by_cause(values), 1)
        ]
        return np.asarray(np.sum(by_cause, axis=0))

    def parameters(self, design: Design) -> list[Parameter]:
        """With competing causes, each has the cause as its first axis."""
        survival = self.survival
        covariates = survival.encoder.names
        cause = {"cause": survival.encoders.causes} if survival.encoders.causes else {}
        features = {"association_term": design.association_terms}
        if design.specification.model == "qrjm":
            are_b = design.association_terms == design.parts["location"].random_terms
            axis = "b_term" if are_b else "association_term"
            features = {} if survival.marker else {axis: design.association_terms}
        table = [
            Parameter("gamma", HAZARD, "coefficients", cause | {"gamma_term": covariates}),
            Parameter(
                "association",
                HAZARD,
                "coefficients",
                cause | features,
                prior_offset=len(covariates),
            ),
            Parameter("shape", HAZARD, "positive", cause),
        ]
        if n_spline := survival.spline.shape[-1]:
            terms = {"spline_term": tuple(str(k + 1) for k in range(n_spline))}
            table.append(Parameter("spline", HAZARD, "spline", cause | terms, sd_name="spline_sd"))
            # The log hazard typically departs from a Weibull's by 0.5, and seldom by over 1.5.
            table.append(Parameter("spline_sd", HAZARD, "positive", cause, gamma_prior=(2.0, 4.0)))
        return table
