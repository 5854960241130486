"""What the kernels work on. A *batch* is 16 subjects with about equally many rows.

θ holds, in order: the free coefficients, which no random effect can absorb; any parameters of the
hazard; the absorbed coefficients; and the entries of C, where Σ = C·Cᵀ. A subject's *inputs* are
all that its likelihood depends on: its centred effects v = e + A·β, then θ up to the absorbed
coefficients.
"""

from typing import NamedTuple

from pybequt.engines.numba.kernels.buffers import Buffer

LOCATION, SCALE, SKEWNESS = range(3)
ASYMMETRIC_LAPLACE, NORMAL = range(2)
# The stages of a chain. While climbing, θ also takes any step that leads far uphill, however long:
# with many subjects, the start can be hundreds of sds from the posterior.
CLIMBING, ADAPTING, SAMPLING = range(3)


class Rows(NamedTuple):
    """The measurements. Where a subject has fewer rows than its batch, the rest are zero."""

    family: int
    values: Buffer  # row × (a column for each input, y, and 1 if the row is present)
    starts: Buffer  # each batch's first row
    columns: Buffer  # part × the inputs that its predictor takes
    widths: Buffer  # how many those are
    varies: Buffer  # by part: whether its predictor changes within a subject
    offsets: Buffer  # batch × part
    logistic: int  # the effect that has a logistic prior, or -1


class Events(NamedTuple):
    """The event part of a joint model. Without one, `covariates` is 0."""

    covariates: int
    first: int  # γ's place among the inputs; the association and log shape come after it
    is_shared: bool
    values: Buffer  # batch × (covariates, log follow-up, event)
    marker: Buffer  # batch × time × input; if shared, batch × association × input
    rule: Buffer  # the quadrature's nodes, its weights, and the two columns of its correction


class Effects(NamedTuple):
    subjects: int
    is_subject: Buffer  # by batch: 0 in the lanes that only fill it up
    absorbs: Buffer  # A, as batch × effect × its part's absorbed coefficients
    absorbed: Buffer  # by effect: where in θ those coefficients start and stop
    parts: Buffer  # for each part that absorbs any: its first effect and the one past its last
    products: Buffer  # Σᵢ Aᵢ[r, a]·Aᵢ[c, b], as r × c × a × b


class Prior(NamedTuple):
    whiten: Buffer  # whiten·θ − centre − per_shape·shape is standard normal
    centre: Buffer
    per_shape: Buffer
    precision: Buffer  # whitenᵀ·whiten
    gammas: Buffer  # by input of θ: the shape and rate of a gamma prior on its exp, or zeros
    log_shape: int  # its place in θ, or -1
    entries: Buffer  # the row and column in C of each of its entries in θ
    groups: Buffer  # the first effect, and the one past the last, of each correlated group
    df: Buffer  # by effect
    scale: Buffer  # the Wishart scale R, where it is fixed
    uncertain: Buffer  # like `groups`, for the blocks of the scale that are themselves Wishart
    uncertain_df: Buffer  # by effect: the degrees of freedom of such a block, given Σ
    uncertain_rate: Buffer  # the inverse of its own scale


class Problem(NamedTuple):
    """Shared by all chains, and never changed."""

    rows: Rows
    events: Events
    effects: Effects
    prior: Prior


class Tuning(NamedTuple):
    """What the warm-up learns. It shapes the proposals, and never the posterior.

    A subject's log-likelihood is about (pull − response·β)ᵀe − eᵀ·information·e / 2.
    """

    information: Buffer  # batch × effect × effect
    response: Buffer  # batch × effect × coefficient
    pull: Buffer  # batch × effect
    subject_steps: Buffer  # by batch
    population_step: Buffer  # one number
    root: Buffer  # a lower-triangular root of θ's covariance, given the standardised effects


class Tally(NamedTuple):
    """Sums over the sweeps of the present window of the warm-up."""

    sweeps: Buffer
    effects: Buffer
    scores: Buffer
    gradient: Buffer
    gradient_products: Buffer


class Point(NamedTuple):
    """A chain's position, or a proposal, with what is known there."""

    theta: Buffer
    gradient: Buffer  # of the log posterior by θ, with the standardised effects fixed
    root: Buffer  # C
    precision: Buffer  # Σ⁻¹
    centred: Buffer  # v, as batch × effect
    log_likelihood: Buffer  # by batch
    scores: Buffer  # its gradient, as batch × input


class Scratch(NamedTuple):
    standardised: Buffer  # z, as batch × effect
    # For the batch in hand.
    factor: Buffer
    mean: Buffer
    effects: Buffer
    slope: Buffer
    inputs: Buffer
    new_scores: Buffer
    new_standardised: Buffer
    new_effects: Buffer
    new_slope: Buffer
    noise: Buffer
    square: Buffer
    # Sums over the batches, still by lane.
    by_coefficient: Buffer
    by_precision: Buffer
    # For the population.
    node_weights: Buffer
    vectors: Buffer
    matrices: Buffer
