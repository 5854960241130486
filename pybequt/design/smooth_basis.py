"""The columns of a penalised smooth: a cubic spline, as a line and its departures from one.

The penalty is the integral of the squared second derivative, as for mgcv's bases "cr" and "cc".
The departures are scaled so that their coefficients are independent with one sd, which is then the
curve's root mean square distance from a line.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy

from pybequt.support.arrays import Array

# Phases that agree to this many digits of a period are one.
_PHASE_DIGITS = 9
# Values this close, as a share of their range, are one, where that leaves at most this share of
# them. They then differ by rounding errors, even in single precision, and not by chance.
_ROUNDING = 1e-5
_MERGED_SHARE = 0.8


def curvature_rule(knots: Array) -> tuple[Array, Array]:
    """Gauss's two points in each interval, and their weights: exact for a cubic's penalty."""
    widths = np.diff(knots).repeat(2)
    gauss_points = 0.5 + np.array([-1, 1]) / 12**0.5
    return np.repeat(knots[:-1], 2) + widths * np.resize(gauss_points, len(widths)), widths / 2


def _spline(knots: Array, values: Array, is_cyclic: bool) -> Any:
    return scipy.interpolate.CubicSpline(
        knots, values, bc_type="periodic" if is_cyclic else "natural"
    )


@dataclass(frozen=True, eq=False)
class SmoothBasis:
    """Each column is the spline through its `values` at the `knots`. Any line is the first.

    The knots run from 0 to 1, in units of `span` from the `origin`. A cyclic span is the period.
    """

    origin: float
    span: float
    is_cyclic: bool
    knots: Array
    values: Array

    @property
    def period(self) -> float | None:
        return self.span if self.is_cyclic else None

    @property
    def n_lines(self) -> int:
        return int(not self.is_cyclic)

    @property
    def n_penalised(self) -> int:
        return int(self.values.shape[1]) - self.n_lines

    def is_beyond(self, x: Array) -> Array:
        distance = np.abs((x - self.origin) / self.span - 0.5)
        return np.asarray((distance > 0.5 + 1e-9) & (not self.is_cyclic))

    def columns(self, x: Array) -> Array:
        """Beyond the knots, each goes on as a line."""
        spline = _spline(self.knots, self.values, self.is_cyclic)
        position = (x - self.origin) / self.span
        inside = position % 1 if self.is_cyclic else np.clip(position, 0, 1)
        columns = spline(inside)
        is_beyond = (position != inside) & (not self.is_cyclic)
        columns[is_beyond] += (position - inside)[is_beyond, None] * spline(inside[is_beyond], 1)
        return np.asarray(columns)


def distinct_positions(x: Array, period: float | None) -> tuple[Array, Array]:
    """In the range of x, or in its period, as shares of it; and how many rows each has."""
    if period is None:
        positions, counts = np.unique((x - x.min()) / (np.ptp(x) or 1), return_counts=True)
        starts = np.flatnonzero(np.diff(positions, prepend=-1) > _ROUNDING)
        widths = np.maximum.reduceat(positions, starts) - positions[starts]
        if len(starts) > _MERGED_SHARE * len(positions) or widths.max() > 10 * _ROUNDING:
            return positions, counts
        return positions[starts] / positions[starts[-1]], np.add.reduceat(counts, starts)
    return np.unique(((x - x.min()) / period % 1).round(_PHASE_DIGITS) % 1, return_counts=True)


def learn_basis(x: Array, k: int, period: float | None) -> SmoothBasis:
    """With `k` knots at the quantiles of the distinct values. Each column sums to 0 over x."""
    is_cyclic = period is not None
    positions, counts = distinct_positions(x, period)
    knots = np.quantile(np.append(positions, 1) if is_cyclic else positions, np.linspace(0, 1, k))
    # A cycle's last knot is its first.
    cardinal = np.eye(k - 1)[np.arange(k) % (k - 1)] if is_cyclic else np.eye(k)
    points, weights = curvature_rule(knots)
    curvature = _spline(knots, cardinal, is_cyclic)(points, 2) * np.sqrt(weights)[:, None]
    _, sizes, directions = np.linalg.svd(curvature, full_matrices=False)
    departures = cardinal @ directions[: k - 2].T / sizes[: k - 2]

    def over_rows(values: Array) -> Array:
        """Scaled so that products of these columns are means over the rows."""
        at_positions = _spline(knots, values, is_cyclic)(positions)
        return np.asarray(at_positions * np.sqrt(counts / len(x))[:, None])

    unpenalised = np.ones((k, 1))
    if not is_cyclic:
        line = knots[:, None] - np.average(positions, weights=counts)
        unpenalised = np.hstack([unpenalised, line / np.linalg.norm(over_rows(line))])
    departures -= unpenalised @ over_rows(unpenalised).T @ over_rows(departures)
    # A rotation keeps the prior. This one makes the columns orthogonal, which helps JAGS.
    _, sizes, rotation = np.linalg.svd(over_rows(departures), full_matrices=False)
    departures = departures @ rotation.T / np.linalg.norm(sizes)
    # The signs of singular vectors differ between machines.
    departures *= np.where(departures[0] < 0, -1, 1)
    values = np.hstack([unpenalised[:, 1:], departures])
    if is_cyclic:
        values[-1] = values[0]
    return SmoothBasis(float(x.min()), period or float(np.ptp(x)), is_cyclic, knots, values)
