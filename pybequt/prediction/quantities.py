"""The table of predictions: each row's distribution, summarised, in chunks of bounded memory."""

import numbers
import re
from collections.abc import Callable, Collection
from dataclasses import dataclass

import numpy as np
import pandas as pd

from pybequt.arrays import Array, Values, chunks, evenly_spaced
from pybequt.design import Design, columns
from pybequt.errors import PyBeQutError, check_probability, listed, warn
from pybequt.families import Family, from_predictors
from pybequt.posterior import draw_count
from pybequt.prediction.mixtures import MOST_NODES, Mixture
from pybequt.prediction.rows import Rows
from pybequt.prediction.subjects import Target
from pybequt.summaries import interval_orders

# Each draw of a population costs a quadrature, and the population parameters vary little.
_POPULATION_DRAWS = {"predictive": 30, "bands": 200}


@dataclass(frozen=True)
class Request:
    """`at`, `low` and `high` hold one value of the response for each row; `only` picks columns."""

    quantiles: list[float]
    at: Array | None = None
    low: Array | None = None
    high: Array | None = None
    only: Collection[str] | None = None


def quantile_name(order: float) -> str:
    return f"q{np.format_float_positional(order)}"


def order_in(quantity: str) -> list[float]:
    """The order that a name such as "q0.9" asks for, if it does."""
    is_quantile = isinstance(quantity, str) and re.fullmatch(r"q\d*\.?\d+", quantity)
    return (
        [check_probability(f"The order in {quantity!r}", float(quantity[1:]))]
        if is_quantile
        else []
    )


def check_quantity(name: str, request: Request, design: Design) -> None:
    known = ["mu", "sigma", "mode", "mean", "median", "variance"]
    known += ["tau"] * ("skewness" in design.parts) + [quantile_name(p) for p in request.quantiles]
    known += ["density", "cdf"] * (request.at is not None) + ["probability"] * (
        request.low is not None
    )
    if name not in known:
        raise PyBeQutError(
            f"quantity must be one of {listed(known, 12)}, a quantile such as 'q0.9', 'density' "
            f"or 'cdf' with at=, or 'probability' with between=; got {name!r}."
        )


def response_values(
    argument: str, given: object, rows: Rows, unbounded: float | None = None
) -> Array:
    """A number, a column name or one number a row, for the rows that can be predicted."""
    if given is None and unbounded is not None:
        given = unbounded
    if isinstance(given, str):
        given = columns.select(rows.source, [given])[given]
    try:
        values = np.broadcast_to(np.asarray(given, dtype=float), len(rows.source))
        if isinstance(given, numbers.Real) and np.isnan(values[0]):
            raise ValueError
    except (TypeError, ValueError):
        raise PyBeQutError(
            f"{argument} takes a number, a numeric column's name, or {len(rows.source)} numbers, "
            "one for each row."
        ) from None
    return values[rows.complete]


def make_request(rows: Rows, quantiles: list[float], at: object, between: object) -> Request:
    low = high = None
    if between is not None:
        if not isinstance(between, tuple | list) or len(between) != 2:
            raise PyBeQutError(
                f"between must be (low, high), with None for no bound; got {between!r}."
            )
        low = response_values("between", between[0], rows, -np.inf)
        high = response_values("between", between[1], rows, np.inf)
        if (low > high).any():
            raise PyBeQutError("between must be (low, high), with the lower bound first.")
    return Request(quantiles, None if at is None else response_values("at", at, rows), low, high)


def _summarise(
    distribution: Family | Mixture, typical: Family, request: Request, rows: Array
) -> Values:
    """`rows` says which row of the request each entry of the distribution belongs to."""

    def probability() -> Array:
        # Far bounds stand in for infinite ones, which would make NaN of the mixture's terms.
        low, high = (
            np.clip(np.asarray(end)[rows], -1e100, 1e100) for end in (request.low, request.high)
        )
        below = distribution.cdf(low)
        from_above = distribution.sf(low) - distribution.sf(high)
        return np.where(below > 0.5, from_above, distribution.cdf(high) - below)

    makers: dict[str, Callable[[], Array]] = {
        "mu": lambda: typical.mu,
        "sigma": lambda: typical.sigma,
    }
    if hasattr(typical, "tau"):
        makers["tau"] = lambda: typical.tau
    makers |= {
        "mode": distribution.mode if isinstance(distribution, Mixture) else lambda: typical.mu,
        "mean": distribution.mean,
        "median": lambda: distribution.quantile(0.5),
        "variance": distribution.variance,
    }
    wanted = {
        name: make for name, make in makers.items() if request.only is None or name in request.only
    }
    values = {name: make() for name, make in wanted.items()}
    if request.quantiles:
        orders = np.sort(request.quantiles)
        # A solver's tolerance must not let two close orders cross.
        ordered = np.maximum.accumulate([distribution.quantile(order) for order in orders])
        values |= {quantile_name(p): ordered[np.searchsorted(orders, p)] for p in request.quantiles}
    if request.at is not None:
        values |= {
            "density": distribution.pdf(request.at[rows]),
            "cdf": distribution.cdf(request.at[rows]),
        }
    if request.low is not None:
        values["probability"] = probability()
    return values


def _has_uniform_tau(target: Target) -> bool:
    kinds = [part.kind for part in target.design.parts.values()]
    return target.kind == "population" and "uniform" in kinds


def _flat(values: Values) -> Values:
    return {name: array.reshape(1, -1) for name, array in values.items()}


def _for_each_draw(target: Target, values: Values, request: Request, piece: slice) -> Values:
    centres, spreads = _flat(target.centres(values, piece)), _flat(target.spreads(values, piece))
    typical = from_predictors({name: centre[0] for name, centre in centres.items()})
    uniform = _has_uniform_tau(target)
    distribution = Mixture(centres, spreads, uniform) if spreads or uniform else typical
    rows = np.tile(np.arange(piece.start, piece.stop), draw_count(values))
    summaries = _summarise(distribution, typical, request, rows)
    return {name: array.reshape(draw_count(values), -1) for name, array in summaries.items()}


def _fewer(target: Target, purpose: str) -> Values:
    if target.kind != "population":
        return target.draws
    kept = evenly_spaced(draw_count(target.draws), _POPULATION_DRAWS[purpose])
    return {name: values[kept] for name, values in target.draws.items()}


def predictive_mixture(target: Target, values: Values, piece: slice) -> Mixture:
    return Mixture(
        target.centres(values, piece), target.spreads(values, piece), _has_uniform_tau(target)
    )


def predict(
    target: Target, request: Request, interval: float | None, predictive: bool
) -> pd.DataFrame:
    count, nodes = len(target.rows.table), MOST_NODES if target.kind == "population" else 1
    values = _fewer(target, "predictive") if predictive else target.means
    pieces = []
    for piece in chunks(count, 4 * nodes * draw_count(values)):
        if predictive:
            typical = from_predictors(
                {n: c[0] for n, c in target.centres(target.means, piece).items()}
            )
            rows = np.arange(piece.start, piece.stop)
            pieces.append(
                _summarise(predictive_mixture(target, values, piece), typical, request, rows)
            )
        else:
            pieces.append(
                {n: v[0] for n, v in _for_each_draw(target, values, request, piece).items()}
            )
    table = {name: np.concatenate([piece[name] for piece in pieces]) for name in pieces[0]}
    if _has_uniform_tau(target) and {"mean", "variance"} & set(table):
        warn("With a uniform tau the population has no mean and no variance; they are NaN.")
    if interval is None:
        return target.rows.spread_out(table)

    orders, values = interval_orders(interval), _fewer(target, "bands")
    bands = {name: np.empty((2, count)) for name in table}
    for piece in chunks(count, max(4 * nodes, len(table)) * draw_count(values)):
        for name, draws in _for_each_draw(target, values, request, piece).items():
            bands[name][:, piece] = np.quantile(draws, orders, axis=0)
    banded: Values = {}
    for name, centre in table.items():
        banded |= {name: centre, f"{name}_lower": bands[name][0], f"{name}_upper": bands[name][1]}
    return target.rows.spread_out(banded)
