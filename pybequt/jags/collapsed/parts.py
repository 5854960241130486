"""One part of a collapsed model: its matrices, its start values and what the templates see."""

from typing import Any

import numpy as np

from pybequt.arrays import Array, Values, matrix_root
from pybequt.design import Matrices, Part
from pybequt.jags.collapsed.coordinates import Coordinates, step_size
from pybequt.jags.collapsed.covariance import CovarianceLayout
from pybequt.jags.program import Readout
from pybequt.preliminary import Approximation
from pybequt.priors.resolved import ResolvedPriors

# The likelihood wants y − μ, −log σ and logit(τ)/2.
_SIGN = {"location": -1.0, "scale": -1.0, "skewness": 0.5}


class CollapsedPart:
    """A subject's inputs are x = (1, t, the skewness's t, w, the skewness's `handle`).

    A part's handle on a subject is its `w` or, if the part is carried, its whitened effects.
    """

    def __init__(
        self,
        part: Part,
        approximation: Approximation,
        coordinates: Coordinates,
        layout: CovarianceLayout | None,
        skewness: "CollapsedPart | None",
        conjugate: bool,
    ) -> None:
        self.conjugate = conjugate
        self.part, self.layout, self.skewness = part, layout, skewness
        self.workspace = approximation.workspace
        self.working = working = self.workspace.parts[part.name]
        self.kind, (self.coefficients, self.effects, _) = part.kind, part.symbols
        self.p, self.q = len(part.fixed_terms), len(part.random_terms)
        self.own_t, self.own_theta = coordinates.t[part.name], coordinates.theta[part.name]
        self.t, self.theta = (own.stop - own.start for own in (self.own_t, self.own_theta))
        self.carried = layout is not None and layout.carried
        self.pairs = [(k + 1, j + 1) for k, j in layout.pairs] if layout else []
        self.hyper = layout is not None and layout.prior.hyper_shape is not None
        self.block = self.t + self.carried * (self.q + len(self.pairs))
        self.whiten = layout.whiten if layout else np.eye(self.q)

        movers = [self, skewness] if skewness else [self]
        self.all_t = np.r_[tuple(mover.own_t for mover in movers)]
        self.shared = 1 + len(self.all_t)
        self.own_w = slice(self.shared, self.shared + self.q)
        self.by_t = np.column_stack(
            [approximation.coefficients, coordinates.coefficients_by_t[:, self.all_t]]
        )[working.coefficients]
        self.by_theta = coordinates.coefficients_by_theta[working.coefficients, self.own_theta]
        self.absorbed = self.whiten @ coordinates.absorbed[:, working.effects, self.own_theta]
        columns = [approximation.effects[..., None], coordinates.effects_by_t[..., self.all_t]]
        columns += [coordinates.effects_by_w[..., mover.working.effects] for mover in movers]
        self.map: Array = self.whiten @ np.concatenate(columns, axis=2)[:, working.effects]
        if skewness and skewness.carried:
            self._follow_effects_of(skewness)
        self.width = self.map.shape[2]

        self.rows = _SIGN[part.name] * self.predictor(working.rows, self.workspace.subject)
        self.by_row = True
        if part.name == "location":
            self.rows[:, 0] += self.workspace.y
        elif (self.rows == self.rows[self.workspace.starts][self.workspace.subject]).all():
            self.by_row, self.rows = False, self.rows[self.workspace.starts]

    def _follow_effects_of(self, skewness: "CollapsedPart") -> None:
        """Rewrite the dependence on the skewness's w as a dependence on its effects."""
        theirs = slice(self.own_w.stop, None)
        slope = self.map[..., theirs] @ np.linalg.inv(skewness.map[..., skewness.own_w])
        self.map[..., theirs] = slope
        self.map[..., np.r_[0, 1 + self.t : self.shared]] -= (
            slope @ skewness.map[..., : skewness.shared]
        )

    def predictor(self, rows: Matrices, subject: Array) -> Array:
        """The linear predictor of working rows, as multiples of the template's `inputs`."""
        random = rows.random @ np.linalg.inv(self.whiten)
        shared = rows.fixed @ self.by_t
        shared[:, 0] += rows.offset
        if self.carried:
            return np.hstack([shared, random])
        predictor = np.hstack([shared, np.zeros((len(shared), self.width - self.shared))])
        for k, column in enumerate(random.T):
            predictor += column[:, None] * self.map[subject, k]
        return predictor

    def readouts(self) -> dict[str, Readout]:
        to_user = self.working.random_basis @ np.linalg.inv(self.whiten)
        readouts = {}
        if self.p:
            readouts[self.coefficients] = Readout(self.coefficients, np.eye(self.p))
        if self.q:
            readouts[self.effects] = Readout(self.effects, to_user)
        if self.layout:
            readouts[self.part.symbols.covariance] = Readout(f"Omega_{self.effects}", to_user, True)
        return readouts

    def data(self, priors: ResolvedPriors) -> dict[str, Any]:
        n = len(self.map)
        own = {
            "rows": self.rows if self.p or self.q else self.rows[:, 0],
            "map": self.map,
            "absorbed": self.absorbed.reshape(n * self.q, self.theta),
            "zero": np.zeros((n, self.q)),
        }
        if self.layout:
            own |= self.layout.data() | {"step": self.layout.sd * step_size(self.block)}
        if self.carried:
            noise = np.zeros_like(self.map)
            noise[..., self.own_w] = self.map[..., self.own_w]
            own["map"] = np.concatenate([self.map - noise, noise], axis=1)
        data = {f"{name}_{self.effects}": value for name, value in own.items()}
        to_user = self.working.fixed_basis @ np.hstack([self.by_t, self.by_theta])
        data[f"map_{self.coefficients}"] = to_user
        if prior := priors.coefficients.get(self.part.name):
            centred = np.column_stack([to_user[:, 0] - prior.mean, to_user[:, 1:]])
            data[f"prior_{self.coefficients}"] = np.linalg.solve(prior.root, centred)
            data[f"zero_{self.coefficients}"] = np.zeros(self.p)
        return data

    def inits(self, point: Values, skewness_t: Array, handle: Array) -> tuple[Values, Array, Array]:
        """This part's coordinates at a point, given the skewness's; then its own t and handle."""
        working, n = self.working, len(self.map)
        target = np.linalg.solve(working.fixed_basis, point.get(self.coefficients, np.zeros(0)))
        target -= self.by_t[:, 0] + self.by_t[:, 1 + self.t :] @ skewness_t
        moves = np.linalg.solve(np.hstack([self.by_t[:, 1 : 1 + self.t], self.by_theta]), target)
        t, theta = moves[: self.t], moves[self.t :]
        user_effects = point.get(self.effects, np.zeros((n, 0)))
        effects = (self.whiten @ np.linalg.solve(working.random_basis, user_effects.T)).T
        shared = np.tile(np.concatenate([[1.0], t, skewness_t]), (n, 1))
        mean = np.einsum("iqx,ix->iq", self.map, np.hstack([shared, np.zeros((n, self.q)), handle]))
        inits = {"t": t, "theta": theta}
        noise = effects + self.absorbed @ theta - mean
        if self.layout:
            root = matrix_root(point[self.part.symbols.covariance])
            covariance = self.layout.inits(np.linalg.solve(working.random_basis, root))
            if self.carried:
                of_mean, of_noise = self.layout.carrier(covariance["d"], covariance["phi"])
                noise = np.linalg.solve(of_noise, (effects - mean @ of_mean.T).T).T
                free = np.concatenate([np.log(covariance["d"]), covariance["phi"]])
                inits["t"] = np.append(t, free / (self.layout.sd * step_size(self.block)))
            else:
                inits |= covariance
        inits["w"] = np.linalg.solve(self.map[..., self.own_w], noise[..., None])[..., 0]
        named = {f"{name}_{self.effects}": value for name, value in inits.items() if value.size}
        return named, t, effects if self.carried else inits["w"]
