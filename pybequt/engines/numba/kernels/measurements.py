"""The log-likelihood of a batch's rows, each on its own, and its gradient by the inputs."""

from pybequt.engines.numba.kernels.arrays import (
    IS_MEASURED,
    LOCATION,
    SCALE,
    SIDE,
    SKEWNESS,
    RowArrays,
    Y,
)
from pybequt.engines.numba.kernels.buffers import Buffer
from pybequt.engines.numba.kernels.elementary import exp, inverse_logit, log
from pybequt.engines.numba.kernels.families import density
from pybequt.engines.numba.kernels.lanes import Lanes, inlined, kernel, same, total, where
from pybequt.engines.numba.kernels.prefetching import fetch_share
from pybequt.engines.numba.kernels.tails import log_chance_beyond

# A product of this many of the row kernels' factors stays within a double.
_ROWS_TO_A_LOG = 256


@inlined
def predictor(row: Buffer, columns: Buffer, width: int, inputs: Buffer) -> Lanes:
    result = same(0.0)
    for k in range(width):
        result += row[columns[k]] * inputs[columns[k]]
    return result


@inlined
def add_score(row: Buffer, columns: Buffer, width: int, score: Lanes, scores: Buffer) -> None:
    """The chain rule, from the derivative by a predictor to those by its inputs."""
    for k in range(width):
        scores[columns[k]] += row[columns[k]] * score


@kernel
def log_likelihood(
    rows: RowArrays, batch: int, inputs: Buffer, terms: Buffer, scores: Buffer, to_fetch: Buffer
) -> Lanes:
    """Up to a constant, with the family's `terms`. It overwrites `scores`."""
    for k in range(len(scores)):
        scores[k] = 0.0
    mu_columns = rows.columns[LOCATION]
    sigma_columns = rows.columns[SCALE]
    tau_columns = rows.columns[SKEWNESS]
    mu_width = rows.widths[LOCATION]
    sigma_width = rows.widths[SCALE]
    tau_width = rows.widths[SKEWNESS]
    # A σ or τ that is constant within subjects is computed once, and its scores are summed first.
    sigma_varies = rows.varies[SCALE]
    tau_varies = rows.varies[SKEWNESS]
    log_sigma = inverse_sigma = logit = tau = sum_d_log_sigma = sum_d_logit = same(0.0)

    start = rows.starts[batch]
    stop = rows.starts[batch + 1]
    offsets = rows.offsets[batch]
    response = rows.response_column
    result = same(0.0)
    factors = same(1.0)
    for j in range(start, stop):
        if len(to_fetch):
            fetch_share(to_fetch, batch, j, start, stop)
        row = rows.values[j]
        mu = predictor(row, mu_columns, mu_width, inputs)
        if len(rows.location_offsets):
            mu += rows.location_offsets[j]
        if sigma_varies or j == start:
            log_sigma = rows.scale_offsets[j] if len(rows.scale_offsets) else offsets[SCALE]
            log_sigma += predictor(row, sigma_columns, sigma_width, inputs)
            inverse_sigma = exp(-log_sigma)
        if rows.has_skewness and (tau_varies or j == start):
            logit = rows.skewness_offsets[j] if len(rows.skewness_offsets) else offsets[SKEWNESS]
            logit += predictor(row, tau_columns, tau_width, inputs)
            tau = inverse_logit(logit)

        z = (row[response + Y] - mu) * inverse_sigma
        is_measured = row[response + IS_MEASURED]
        loss, factor, d_z, d_logit, d_constant = density(rows.family, (z, logit, tau, terms))
        if len(rows.weights):
            # From here on, a measured row counts as often as its weight says.
            is_measured *= rows.weights[j]
            d_z *= rows.weights[j]
            if tau_width:
                loss -= log(factor)
                factor = same(1.0)
        result -= is_measured * (loss + log_sigma)
        if rows.constant >= 0:
            scores[rows.constant] += is_measured * d_constant
        if tau_width:
            d_logit *= is_measured
            factors *= where(is_measured > 0, factor, 1.0)
            if (j + 1) % _ROWS_TO_A_LOG == 0 or j + 1 == stop:
                result += log(factors)
                factors = same(1.0)

        if len(row) > response + SIDE and total(abs(row[response + SIDE])):
            side = row[response + SIDE]
            is_censored = abs(side) > 0
            log_chance, censored_d_z, censored_d_logit, d_constant = log_chance_beyond(
                rows.family, z, side, logit, tau, terms
            )
            if len(rows.weights):
                log_chance *= rows.weights[j]
                censored_d_z *= rows.weights[j]
                censored_d_logit *= rows.weights[j]
                d_constant *= rows.weights[j]
            result += where(is_censored, log_chance, 0.0)
            d_z = where(is_censored, censored_d_z, d_z)
            d_logit = where(is_censored, censored_d_logit, d_logit)
            if rows.constant >= 0:
                scores[rows.constant] += where(is_censored, d_constant, 0.0)

        add_score(row, mu_columns, mu_width, -d_z * inverse_sigma, scores)
        d_log_sigma = z * -d_z - is_measured
        if sigma_varies:
            add_score(row, sigma_columns, sigma_width, d_log_sigma, scores)
        else:
            sum_d_log_sigma += d_log_sigma
        if tau_varies:
            add_score(row, tau_columns, tau_width, d_logit, scores)
        elif tau_width:
            sum_d_logit += d_logit
    add_score(rows.values[start], sigma_columns, sigma_width, sum_d_log_sigma, scores)
    add_score(rows.values[start], tau_columns, tau_width, sum_d_logit, scores)
    return result
