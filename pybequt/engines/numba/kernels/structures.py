"""What the kernels work on. A *batch* is 16 subjects with about equally many rows.

θ holds, in order: the free coefficients, which no random effect can absorb; any parameters of the
hazard; the absorbed coefficients; and the entries of C, where Σ = C·Cᵀ. A subject's *inputs* are
all that its likelihood depends on: its centred effects v = e + A·β, then θ up to the absorbed
coefficients.

With several grouping factors, each in turn plays the subject, with a θ of its own.
"""

from dataclasses import dataclass

from pybequt.engines.numba.kernels.buffers import Buffer
from pybequt.engines.numba.kernels.records import Record, Records

LOCATION, SCALE, SKEWNESS = range(3)
ASYMMETRIC_LAPLACE, NORMAL = range(2)
# The stages of a chain. While climbing, θ also takes any step that leads far uphill, however long:
# with many subjects, the start can be hundreds of sds from the posterior.
# Evaluating is no stage: it only asks for the log posterior and its gradient.
CLIMBING, ADAPTING, SAMPLING, EVALUATING = range(4)


@dataclass(frozen=True)
class Rows(Record):
    """The measurements. Where a subject has fewer rows than its batch, the rest are zero."""

    family: int
    values: Buffer  # row × (a column for each input, y, 1 if it was measured, and any side)
    y_column: int
    starts: Buffer  # each batch's first row
    columns: Buffer  # part × the inputs that its predictor takes
    widths: Buffer  # how many those are
    varies: Buffer  # by part: whether its predictor changes within a subject
    offsets: Buffer  # batch × part
    # By row, in place of `offsets`, for a part that takes other factors' effects; or else empty.
    location_offsets: Buffer
    scale_offsets: Buffer
    skewness_offsets: Buffer
    logistic: int  # the effect that has a logistic prior, or -1


@dataclass(frozen=True)
class Events(Record):
    """The event part of a joint model. Without one, `causes` is 0.

    A cause's inputs are γ, the association, any spline's coefficients and log sd, and log shape.
    """

    causes: int
    first: int  # the place of the first cause's among the inputs
    covariates: int
    bends: int  # the spline's columns
    values: Buffer  # batch × (covariates, event, the nodes' weights after a delayed entry)
    times: Buffer  # batch × time × (log time, the spline's columns, each feature's columns)
    columns: Buffer  # feature × the inputs that it takes
    features: Buffer  # feature × (its first column in `times`, how many it has, whether it varies)
    rule: Buffer  # the quadrature's nodes, its weights, and the two columns of its correction


@dataclass(frozen=True)
class Channel(Record):
    """Entries of a chain's common state that are linear in a subject's inputs.

    They are the rows' predictors in one part, or one effect of a factor within the subject.
    """

    values: Buffer  # slot × input
    columns: Buffer  # the inputs that it takes
    starts: Buffer  # each batch's first slot
    offsets: Buffer  # by slot
    places: Buffer  # by slot: where it is in the state
    sensitivity: Buffer  # slot × effect: how far an offset moves the subject's `pull`
    effect: int  # which of a nested factor's effects it is


@dataclass(frozen=True)
class Nested(Record):
    """A factor within the subject, whose effects give way as the subject's inputs move."""

    channels: Records
    precision: Buffer


@dataclass(frozen=True)
class Link(Record):
    """How a factor reads and writes the common state. With a single factor, all is empty.

    The state holds the coefficients, a zero for the empty lanes, the rows' predictors, and every
    factor's effects.
    """

    state: Buffer
    channels: Records
    effects: Buffer  # batch × effect: places in the state
    to_state: Buffer  # the state's coefficients × θ's
    from_state: Buffer  # its inverse, on the entries of θ that are `mapped`
    mapped: Buffer
    pull: Buffer  # the tuning's, if all offsets were zero
    precision: Buffer  # this factor's Σ⁻¹, for those that it is nested in


@dataclass(frozen=True)
class Effects(Record):
    subjects: int
    moves: int  # of each subject's effects, in a sweep
    is_subject: Buffer  # by batch: 0 in the lanes that only fill it up
    absorbs: Buffer  # A, as batch × effect × its part's absorbed coefficients
    absorbed: Buffer  # by effect: where in θ those coefficients start and stop
    first_absorbed: int
    products: Buffer  # Σᵢ Aᵢ[r, a]·Aᵢ[c, b], as r × c × a × b


@dataclass(frozen=True)
class Prior(Record):
    whiten: Buffer  # whiten·θ − centre − per_shape·shape is standard normal
    centre: Buffer
    per_shape: Buffer
    log_shape: Buffer  # by row of `whiten`: the place in θ of its log shape, or -1
    precision: Buffer  # whitenᵀ·whiten
    gammas: Buffer  # by input of θ: the shape and rate of a gamma prior on its exp, or zeros
    entries: Buffer  # the row and column in C of each of its entries in θ
    groups: Buffer  # by effect: the number of its correlated set, or -1 if it is logistic
    chi_df: Buffer  # by effect: the degrees of freedom of Bartlett's diagonal, given the effects
    power: Buffer  # by effect: that of 1 / C's diagonal entry in the posterior
    scale: Buffer  # the Wishart scale R, where it is fixed
    uncertain: Buffer  # like `groups`, for the blocks of the scale that are themselves Wishart
    uncertain_chi_df: Buffer
    uncertain_df: Buffer  # by effect: the degrees of freedom of such a block, given Σ
    uncertain_rate: Buffer  # the inverse of its own scale


@dataclass(frozen=True)
class Problem(Record):
    """With a single grouping factor, all chains share it and none changes it."""

    rows: Rows
    events: Events
    effects: Effects
    prior: Prior
    nested: Records  # a `Nested` for each factor within this one


@dataclass(frozen=True)
class Tuning(Record):
    """What the warm-up learns. It shapes the proposals, and never the posterior.

    A subject's log-likelihood is about (pull − response·β)ᵀe − eᵀ·information·e / 2.
    """

    information: Buffer  # batch × effect × effect
    response: Buffer  # batch × effect × coefficient
    pull: Buffer  # batch × effect
    subject_steps: Buffer  # by batch
    population_step: Buffer  # one number
    root: Buffer  # a lower-triangular root of θ's covariance, given the standardised effects


@dataclass(frozen=True)
class Tally(Record):
    """Sums over the sweeps of the present window of the warm-up."""

    sweeps: Buffer
    effects: Buffer
    scores: Buffer
    gradient: Buffer
    gradient_products: Buffer


@dataclass(frozen=True)
class Point(Record):
    """A chain's position, or a proposal, with what is known there."""

    theta: Buffer
    gradient: Buffer  # of the log posterior by θ, with the standardised effects fixed
    root: Buffer  # C
    precision: Buffer  # Σ⁻¹
    centred: Buffer  # v, as batch × effect
    log_likelihood: Buffer  # by batch
    scores: Buffer  # its gradient, as batch × input
    to_fetch: Buffer  # what a pass over the subjects reads, for `prefetching`


@dataclass(frozen=True)
class Scratch(Record):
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
    terms: Buffer  # two rows, for a hazard's features or a nested level's effects
    by_cause: Buffer
    nothing_to_fetch: Buffer
    # Sums over the batches, still by lane.
    by_coefficient: Buffer
    by_precision: Buffer
    # For the population.
    node_weights: Buffer
    vectors: Buffer
    matrices: Buffer


@dataclass(frozen=True)
class Factor(Record):
    """All that one chain holds for one grouping factor."""

    problem: Problem
    tuning: Tuning
    points: Records  # the chain's position and then a proposal, which trade places if it is taken
    work: Scratch
    tally: Tally
    link: Link


@dataclass(frozen=True)
class Output(Record):
    """Where a factor's draws go. `evaluate` reads `thetas`, and fills `results`."""

    thetas: Buffer
    effects: Buffer
    results: Buffer
