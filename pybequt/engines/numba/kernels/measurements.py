"""The log-likelihood of a batch's rows, and its gradient by the inputs."""

import math

from pybequt.engines.numba.kernels.buffers import Buffer
from pybequt.engines.numba.kernels.elementary import exp, log, log_normal_cdf
from pybequt.engines.numba.kernels.lanes import Lanes, inlined, kernel, same, total, where
from pybequt.engines.numba.kernels.prefetching import fetch_share
from pybequt.engines.numba.kernels.structures import LOCATION, NORMAL, SCALE, SKEWNESS, Rows

# The precision of the normal that stands in for a logistic prior.
LOGISTIC_PRECISION = 3 / math.pi**2
# A product of this many numbers up to 2 cannot overflow.
_ROWS_TO_A_LOG = 512


@inlined
def predictor(row: Buffer, columns: Buffer, width: int, inputs: Buffer) -> Lanes:
    result = same(0.0)
    for k in range(width):
        result += row[columns[k]] * inputs[columns[k]]
    return result


@inlined
def add_score(row: Buffer, columns: Buffer, width: int, score: Lanes, scores: Buffer) -> None:
    for k in range(width):
        scores[columns[k]] += row[columns[k]] * score


@inlined
def _inverse_logit(logit: Lanes) -> tuple[Lanes, Lanes]:
    """τ, and the d for which log τ(1 − τ) = −|logit| − 2·log d."""
    odds = exp(-abs(logit))
    return where(logit < 0, odds, 1.0) / (1 + odds), 1 + odds


@kernel
def _beyond_limit(family: int, x: Lanes, mass: Lanes) -> tuple[Lanes, Lanes, Lanes]:
    """The log CDF at x, and its derivatives by x and by the logit of the mass below the mode."""
    if family == NORMAL:
        log_chance, by_x = log_normal_cdf(x)
        return log_chance, by_x, same(0.0)
    rest = 1 - mass
    tail = rest * exp(-mass * abs(x))
    chance = where(x > 0, 1 - tail, mass)
    by_x = where(x > 0, mass * tail / chance, rest)
    by_logit = by_x * where(x > 0, 1 + rest * x, 1 - mass * x)
    return log(chance) + where(x > 0, 0.0, rest * x), by_x, by_logit


@kernel
def log_likelihood(
    rows: Rows, batch: int, inputs: Buffer, scores: Buffer, to_fetch: Buffer
) -> Lanes:
    """Up to a constant. It overwrites `scores`."""
    for k in range(len(scores)):
        scores[k] = 0.0
    of_mu, of_sigma, of_tau = rows.columns[LOCATION], rows.columns[SCALE], rows.columns[SKEWNESS]
    mu_width, sigma_width, tau_width = (
        rows.widths[LOCATION],
        rows.widths[SCALE],
        rows.widths[SKEWNESS],
    )
    sigma_varies, tau_varies = rows.varies[SCALE], rows.varies[SKEWNESS]
    start, stop, offsets = rows.starts[batch], rows.starts[batch + 1], rows.offsets[batch]
    result = log_sigma = rate = logit = tau = d = sigma_sum = tau_sum = tau_score = same(0.0)
    product, y_column = same(1.0), rows.y_column
    for j in range(start, stop):
        if len(to_fetch):
            fetch_share(to_fetch, batch, j, start, stop)
        row = rows.values[j]
        measured, mu = row[y_column + 1], predictor(row, of_mu, mu_width, inputs)
        if len(rows.location_offsets):
            mu += rows.location_offsets[j]
        if sigma_varies or j == start:
            log_sigma = rows.scale_offsets[j] if len(rows.scale_offsets) else offsets[SCALE]
            log_sigma += predictor(row, of_sigma, sigma_width, inputs)
            rate = exp(-log_sigma)
        z = (row[y_column] - mu) * rate
        # `loss` is minus the log density but for log σ, and `slope` its derivative by z.
        if rows.family == NORMAL:
            slope, loss = z, 0.5 * z * z
        else:
            if tau_varies or j == start:
                has_own = len(rows.skewness_offsets)
                logit = rows.skewness_offsets[j] if has_own else offsets[SKEWNESS]
                logit += predictor(row, of_tau, tau_width, inputs)
                tau, d = _inverse_logit(logit)
            slope = where(z < 0, tau - 1, tau)
            loss = z * slope
            if tau_width:
                loss += measured * abs(logit)
                tau_score = measured * (1 - 2 * tau) - tau * (1 - tau) * z
                product *= where(measured > 0, d, 1.0)
                if (j + 1) % _ROWS_TO_A_LOG == 0 or j + 1 == stop:
                    result, product = result - 2 * log(product), same(1.0)
        if len(row) > y_column + 2 and total(abs(row[y_column + 2])):
            # A right-censored row is the mirror image of a left-censored one.
            side = row[y_column + 2]
            mass, is_censored = where(side < 0, tau, 1 - tau), abs(side) > 0
            log_chance, by_x, by_logit = _beyond_limit(rows.family, -side * z, mass)
            loss = where(is_censored, -log_chance, loss)
            slope = where(is_censored, side * by_x, slope)
            tau_score = where(is_censored, -side * by_logit, tau_score)
        result -= loss + measured * log_sigma
        add_score(row, of_mu, mu_width, slope * rate, scores)
        if sigma_varies:
            add_score(row, of_sigma, sigma_width, z * slope - measured, scores)
        else:
            sigma_sum += z * slope - measured
        if tau_varies:
            add_score(row, of_tau, tau_width, tau_score, scores)
        else:
            tau_sum += tau_score
    add_score(rows.values[start], of_sigma, sigma_width, sigma_sum, scores)
    add_score(rows.values[start], of_tau, tau_width, tau_sum, scores)
    if rows.logistic >= 0:
        # Elsewhere this effect counts as normal, and this ratio of densities corrects that.
        effect = inputs[rows.logistic]
        tau, d = _inverse_logit(effect)
        result += 0.5 * LOGISTIC_PRECISION * effect * effect - abs(effect) - 2 * log(d)
        scores[rows.logistic] += LOGISTIC_PRECISION * effect + 1 - 2 * tau
    return result
