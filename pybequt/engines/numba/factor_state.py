"""One chain's arrays for one grouping factor."""

from typing import cast

import numpy as np

from pybequt.engines.numba.coordinates import Coordinates
from pybequt.engines.numba.kernels import copula, families
from pybequt.engines.numba.kernels.arrays import (
    FactorArrays,
    Point,
    Problem,
    RescorScratch,
    Scratch,
    StateLink,
    TruncationScratch,
    Tuning,
    WindowSums,
)
from pybequt.engines.numba.kernels.buffers import Buffer, zero_lanes, zeros
from pybequt.engines.numba.kernels.lanes import WIDTH
from pybequt.engines.numba.kernels.likelihood import LOGISTIC_PRECISION
from pybequt.engines.numba.kernels.prefetching import to_fetch
from pybequt.engines.numba.kernels.structs import Structs
from pybequt.engines.numba.kernels.truncation import FIRST_AXIS_POINTS


class FactorState:
    def __init__(self, coordinates: Coordinates, problem: Problem, link: StateLink) -> None:
        self.coordinates = coordinates
        self.problem = problem
        self.link = link
        n_batches = coordinates.batches.count
        q = coordinates.n_effects
        size = coordinates.layout.size
        self.tuning = Tuning(
            information=zero_lanes(n_batches, q, q),
            cross_information=zero_lanes(n_batches, q, coordinates.layout.n_coefficients),
            linear_term=zero_lanes(n_batches, q),
            subject_steps=Buffer(np.full((n_batches, WIDTH), 0.5), lanes=True),
            ridge_moves=Buffer([0]),
            population_step=Buffer([0.5]),
            proposal_root=zeros(size, size),
        )
        self.sums = WindowSums(
            sweeps=zeros(1),
            effects=zero_lanes(n_batches, q),
            scores=zero_lanes(n_batches, q),
            gradient=zeros(size),
            gradient_products=zeros(size, size),
        )
        self.work = self._scratch()
        self.points = Structs([self._point(), self._point()])
        self.arrays = FactorArrays(problem, self.tuning, self.points, self.work, self.sums, link)

    def _scratch(self) -> Scratch:
        layout = self.coordinates.layout
        hazard = self.problem.hazard
        q = self.coordinates.n_effects
        n_features = len(hazard.feature_start.values)
        n_nested = [
            len(nested.effect_maps.structs) for nested in self.problem.nested_factors.structs
        ]
        largest_matrix = max(q, layout.n_coefficients - layout.first_absorbed)
        is_independent = self.coordinates.model.dependence.is_independent
        responses = self.problem.responses.structs
        most_rows = max(np.diff(rows.starts.values).max() for rows in responses)
        return Scratch(
            standardised=zero_lanes(self.coordinates.batches.count, q),
            precision_root=zero_lanes(q, q),
            shift=zero_lanes(q),
            effects=zero_lanes(q),
            d_standardised=zero_lanes(q),
            inputs=zero_lanes(layout.n_inputs),
            new_scores=zero_lanes(layout.n_inputs),
            new_standardised=zero_lanes(q),
            new_effects=zero_lanes(q),
            new_d_standardised=zero_lanes(q),
            noise=zero_lanes(q + q % 2),
            square=zero_lanes(q, q),
            nested_effects=zero_lanes(max(n_nested, default=0)),
            nothing_to_fetch=Buffer(np.zeros((0, 2), dtype=int)),
            series=zero_lanes(len(responses), 0 if is_independent else most_rows, copula.N_KEPT),
            rescor=self._rescor_scratch(),
            features=zero_lanes(n_features),
            d_features=zero_lanes(n_features),
            covariate_terms=zero_lanes(hazard.n_causes),
            d_covariate_terms=zero_lanes(hazard.n_causes),
            shapes=zero_lanes(hazard.n_causes),
            spline_sds=zero_lanes(hazard.n_causes),
            truncation=self._truncation_scratch(),
            d_coefficients=zero_lanes(layout.n_coefficients),
            d_precision=zero_lanes(q, q),
            signs=zeros(q),
            node_weights=zeros(hazard.n_causes, 2, len(hazard.nodes.values)),
            family_terms=zeros(len(responses), families.N_TERMS),
            vectors=zeros(2, layout.size),
            matrices=zeros(3, largest_matrix, largest_matrix),
        )

    def _rescor_scratch(self) -> RescorScratch:
        size = len(self.problem.responses.structs)
        pairs = len(self.problem.rescor.values)
        return RescorScratch(
            matrix=zeros(size, size),
            root=zeros(size, size),
            jacobian=zeros(pairs, pairs),
            own_root=zero_lanes(size, size),
            inverse=zero_lanes(size),
            solved=zero_lanes(size),
            d_pairs=zero_lanes(pairs),
        )

    def _truncation_scratch(self) -> TruncationScratch:
        hazard = self.problem.truncation.before_entry
        n_nodes = hazard.n_causes * len(hazard.nodes.values)
        n_inputs = self.coordinates.layout.n_inputs
        q = self.coordinates.n_effects
        return TruncationScratch(
            mass_at_zero=zero_lanes(n_nodes),
            loadings=zero_lanes(n_nodes, q),
            mass=zero_lanes(n_nodes),
            on_axes=zero_lanes(n_nodes, 2),
            mass_at_start=zero_lanes(n_nodes),
            growth=zero_lanes(n_nodes),
            moments=zero_lanes(n_nodes, 3),
            heights=zero_lanes(FIRST_AXIS_POINTS),
            mode=zero_lanes(q),
            curvature=zero_lanes(q, q),
            axes=zero_lanes(2, q),
            vector=zero_lanes(q),
            node_scores=zero_lanes(n_inputs),
            scores=zero_lanes(n_inputs),
            d_root=zero_lanes(q, q),
        )

    def _point(self) -> Point:
        layout = self.coordinates.layout
        n_batches = self.coordinates.batches.count
        q = self.coordinates.n_effects
        centred = zero_lanes(n_batches, q)
        log_likelihood = zero_lanes(n_batches)
        scores = zero_lanes(n_batches, layout.n_inputs)
        rows = self.problem.responses.structs[0]
        read_by_batch = (
            self.tuning.information,
            self.tuning.cross_information,
            self.tuning.linear_term,
            self.work.standardised,
            rows.offsets,
            self.problem.effects.centring,
            self.problem.hazard.at_times,
            centred,
            log_likelihood,
            scores,
        )
        return Point(
            theta=zeros(layout.size),
            gradient=zeros(layout.size),
            # A normal effect's entries of C are overwritten, and a logistic one's stays.
            covariance_root=Buffer(np.eye(q) / np.sqrt(LOGISTIC_PRECISION)),
            precision=zeros(q, q),
            centred=centred,
            log_likelihood=log_likelihood,
            scores=scores,
            entry_term=zeros(1),
            entry_gradient=zeros(
                layout.size if len(self.problem.truncation.enters_late.values) else 0
            ),
            to_fetch=to_fetch(rows, read_by_batch),
        )

    @property
    def at(self) -> Point:
        """The chain's position: the point whose address the kernels have put first."""
        address = self.points.values[0]
        return cast(Point, next(p for p in self.points.structs if p.layout[0] == address))

    def take_proposal(self) -> None:
        self.points.values[:] = self.points.values[::-1].copy()

    def buffers(self) -> dict[str, Buffer]:
        """All that changes as the chain runs."""
        buffers = {"precision": self.link.precision}
        for prefix, struct in {"at": self.at, "tuning": self.tuning, "sums": self.sums}.items():
            buffers |= {f"{prefix}.{name}": buffer for name, buffer in struct.items()}
        del buffers["at.to_fetch"]
        return buffers
