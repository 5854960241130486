"""What the kernels work on, and their notation.

θ         the population parameters, in the order that `engines/numba/layout.py` gives
e, Σ, C   a subject's random effects, their covariance, and its Cholesky factor: Σ = C·Cᵀ
β, A      the *absorbed* coefficients, which the effects can mimic: Xᵢ·β = Zᵢ·Aᵢ·β
v         the hierarchically centred effects, e + A·β
z         the standardised effects of `standardising.py`
inputs    all that a subject's likelihood depends on: v, then θ up to the absorbed coefficients
scores    the gradient of its log-likelihood by the inputs
batch     16 subjects with about equally many rows, one in each *lane* of a vector

With several grouping factors, each in turn plays the subject, with a θ of its own.
"""

from dataclasses import dataclass

from pybequt.engines.numba.kernels.buffers import Buffer
from pybequt.engines.numba.kernels.sparse import SparseRows
from pybequt.engines.numba.kernels.structs import Struct, Structs

# The places of the family's predictors, and of the further ones, in the order of `PREDICTORS`.
LOCATION, SCALE, SKEWNESS = range(3)
SUBJECT_SD = 0
# The columns of a row's response. Only some models have limits, and fewer a category.
Y, IS_MEASURED, LOWER, UPPER, CATEGORY = range(5)
# The stages of a chain. While climbing, θ also takes any step that leads far uphill, however long:
# with many subjects, the start can be hundreds of sds from the posterior.
# Evaluating is no stage: it only asks for the log posterior and its gradient.
CLIMBING, ADAPTING, SAMPLING, EVALUATING = range(4)


@dataclass(frozen=True)
class Columns(Struct):
    """A linear function of some inputs, for each row. It is empty if the model lacks it."""

    values: Buffer  # row × column
    inputs: Buffer  # by column


@dataclass(frozen=True)
class RowArrays(Struct):
    """One response's measurements. A subject with fewer than its batch gets rows of zeros."""

    family: int  # the number of its row kernel
    has_skewness: int
    values: Buffer  # row × (a column for each input, then those of the response)
    response_column: int  # where the inputs' columns end
    starts: Buffer  # each batch's first row
    # With curves by level, each row takes only the inputs whose columns some lane has there.
    lists_by_row: int  # 1 if the next two have an entry for each row, or 0 if all share one
    columns: Buffer  # entry × part × the inputs that its predictor takes
    widths: Buffer  # entry × part: how many those are
    has_tau: int  # whether the skewness takes any input
    varies: Buffer  # by part: whether its predictor changes within a subject
    offsets: Buffer  # batch × part
    # By row, in place of `offsets`, for a part that takes other factors' effects; or else empty.
    location_offsets: Buffer
    scale_offsets: Buffer
    skewness_offsets: Buffer
    weights: Buffer  # by row, or empty
    gaps: Buffer  # by row, with autocorrelation: the time since the row before; or else empty
    further: Structs  # `Columns` for each predictor of the rows that is not the family's
    own: Columns  # under a subject_sd: what the subject's effects add to the location
    is_rating_scale: Buffer  # empty, unless no row at all is measured
    cutpoints: Buffer  # the places among the inputs of those that are estimated
    cutpoint_unit: Buffer  # with those, one number: what takes them to the response's unit
    intercepts: (
        Buffer  # by part: the place of the subject's random intercept among the effects, or -1
    )
    intercept_column: Buffer  # one number: the value of their orthonormal columns
    # Places among the inputs, or -1.
    logistic_effect: int  # the effect that has a logistic prior
    constant: int  # the family's
    log_range: int
    logit_nugget: int


@dataclass(frozen=True)
class RescorScratch(Struct):
    """For `rescor.py`. A *pair* is one of the entries below R's diagonal, row by row."""

    matrix: Buffer  # R
    root: Buffer  # its Cholesky factor
    jacobian: Buffer  # entry of θ × pair
    # For the occasion in hand, by lane.
    own_root: Buffer
    inverse: Buffer
    solved: Buffer
    d_pairs: Buffer


@dataclass(frozen=True)
class HazardArrays(Struct):
    """The event part of a joint model. Without one, `n_causes` is 0.

    A *feature* is what an association multiplies, such as the marker's current value.
    """

    n_causes: int
    # The places of the hazard's parameters among the inputs, as cause × entry.
    gamma: Buffer
    association: Buffer
    spline: Buffer  # in units of their sd
    log_spline_sd: Buffer
    log_shape: Buffer
    # The subjects' data. Their times are the exit, and then the quadrature's nodes.
    covariates: Buffer  # batch × covariate
    event: Buffer  # by batch: the cause, or 0 for censoring
    late_weights: Buffer  # batch × node: the weights after a delayed entry, or else 0
    at_times: Buffer  # batch × time × (log time, the spline's columns, each feature's columns)
    # By feature.
    feature_inputs: Buffer  # the inputs that it takes
    feature_start: Buffer  # its first column in `at_times`
    feature_width: Buffer
    feature_varies: Buffer  # whether it changes with time
    # Under a subject_sd, whose columns end `at_times`; or else empty.
    feature_own: Buffer  # by feature: how many of its first inputs are multiplied
    sd_inputs: Buffer
    # The rule of `design/quadrature.py`.
    nodes: Buffer
    weights: Buffer
    correction: Buffer
    largest_corrected_shape: int


@dataclass(frozen=True)
class OutcomeArrays(Struct):
    """A value for each subject, with the linear predictor offset + covariates + ηᵀ·loadings·e."""

    kind: int  # the number of its kernel
    # By batch.
    y: Buffer
    is_observed: Buffer
    offset: Buffer
    covariates: Columns
    # Places among the inputs.
    association: Buffer  # η
    constant: int  # of the logarithm of its positive constant, or -1
    loadings: Buffer  # η's entry × effect


@dataclass(frozen=True)
class TruncationArrays(Struct):
    """For `truncation.py`. Without marginal truncation, `enters_late` is empty."""

    before_entry: HazardArrays  # from the origin to each subject's entry
    enters_late: Buffer  # by batch: 1 if that span is not empty
    # A rule for an integral over the whole line, along the second axis.
    second_nodes: Buffer
    second_weights: Buffer


@dataclass(frozen=True)
class StateMap(Struct):
    """Entries of a chain's common state, each an offset plus a linear function of the inputs.

    The entries are the rows' predictors in one part, or one effect of a factor nested within the
    subject. A batch holds them in *slots*, as it holds rows.
    """

    values: Buffer  # slot × input
    columns: Buffer  # the inputs that it takes
    starts: Buffer  # each batch's first slot
    offsets: Buffer  # by slot
    places: Buffer  # by slot: where it is in the state
    cross_information: Buffer  # slot × effect: between the offset and the subject's effects
    effect: int  # which of a nested factor's effects it is
    is_location: int


@dataclass(frozen=True)
class NestedFactor(Struct):
    """A factor within the subject, whose effects move against the subject's inputs."""

    effect_maps: Structs
    precision: Buffer


@dataclass(frozen=True)
class StateLink(Struct):
    """How a factor reads and writes the common state. With a single factor, all is empty.

    The state holds the population parameters that the factors share, a zero for the empty lanes,
    the rows' predictors, and every factor's effects.
    """

    state: Buffer
    maps: Structs
    effect_places: Buffer  # batch × effect
    to_state: Buffer  # the state's population parameters × θ's
    from_state: Buffer  # its inverse, on the entries of θ that are `shared`
    shared: Buffer
    linear_term: Buffer  # the tuning's, if all offsets were zero
    precision: Buffer  # this factor's Σ⁻¹, for those that it is nested in


@dataclass(frozen=True)
class EffectArrays(Struct):
    moves_per_sweep: int
    is_subject: Buffer  # by batch: 0 in the lanes that only fill it up
    centring: Buffer  # A, as batch × effect × its part's absorbed coefficients
    absorbed: Buffer  # by effect: where in θ those coefficients start and stop
    first_absorbed: int
    centring_products: Buffer  # Σᵢ Aᵢ[r, a]·Aᵢ[c, b], as r × c × a × b


@dataclass(frozen=True)
class PriorArrays(Struct):
    """The priors of θ. A *set* is a group of effects that may correlate."""

    # The normal priors: whiten·θ − centre − per_shape·shape is standard normal.
    whiten: SparseRows
    centre: Buffer
    per_shape: Buffer
    log_shape: Buffer  # by row of `whiten`: the place in θ of its log shape, or -1
    precision: Buffer  # whitenᵀ·whiten
    # By entry of θ but for C: a gamma prior on its exponential, or zeros.
    gamma_shape: Buffer
    gamma_rate: Buffer
    logistic: Buffer  # the entries that are the logit of a Beta(a, a) variable
    logistic_shape: Buffer  # their a
    ordered: Buffer  # the entries that have a flat prior as long as they are in order
    ordered_ends: Buffer  # with those, the two numbers between which they lie
    # Σ's inverse Wishart prior.
    root_entries: Buffer  # the row and column in C of each of its entries in θ
    polar_rows: Buffer  # for `polar.py`: where in θ a row of C starts, and where its diagonal is
    sets: Buffer  # by effect: the number of its set, or -1 if it is logistic
    chi_df: Buffer  # by effect: the degrees of freedom of Bartlett's diagonal, given the effects
    diagonal_power: Buffer  # by effect: the power of 1 / C's diagonal entry in the posterior
    scale: Buffer  # the Wishart scale, where it is fixed
    # The blocks of that scale that have a Wishart hyperprior.
    hyper_sets: Buffer
    hyper_chi_df: Buffer
    hyper_df: Buffer  # by effect: the degrees of freedom of its block, given Σ
    hyper_rate: Buffer  # the inverse of the hyperprior's scale


@dataclass(frozen=True)
class SmoothArrays(Struct):
    """For `smooths.py`. Within a curve, its penalised coefficients c are rotated so that the
    log-likelihood of each is about linear_term·c − information·c²/2.
    """

    moves_sds: int  # whether there are any, and this factor's turn may move them
    prior_df: int  # of the sds' half-t priors
    # By curve.
    log_sd: Buffer  # its place in θ
    prior_scale: Buffer
    starts: Buffer  # where its coefficients start and stop
    stops: Buffer
    # By coefficient.
    from_theta: SparseRows  # c = from_theta·θ
    direction: SparseRows  # the change in θ that adds 1 to it, as other coefficients make room
    information: Buffer
    linear_term: Buffer
    usual_mean: Buffer  # its mean and sd in the preliminary fit
    usual_sd: Buffer


@dataclass(frozen=True)
class Problem(Struct):
    """The data and the priors. With a single grouping factor, all chains share them."""

    responses: Structs  # `RowArrays` for each
    rescor: Buffer  # with correlated residuals, their logits' places among the inputs
    hazard: HazardArrays
    outcomes: Structs
    truncation: TruncationArrays
    effects: EffectArrays
    prior: PriorArrays
    smooths: SmoothArrays
    nested_factors: Structs


@dataclass(frozen=True)
class Tuning(Struct):
    """What the warm-up learns. It shapes the proposals, and never the posterior.

    As a function of e and the coefficients β, a subject's log-likelihood is about
    (linear_term − cross_information·β)ᵀe − eᵀ·information·e / 2.
    """

    information: Buffer  # batch × effect × effect
    cross_information: Buffer  # batch × effect × coefficient
    linear_term: Buffer  # batch × effect
    subject_steps: Buffer  # by batch
    ridge_moves: Buffer  # one number: how many moves of `ridges.py` a sweep makes
    population_step: Buffer  # one number
    proposal_root: Buffer  # a lower-triangular root of θ's covariance, given z


@dataclass(frozen=True)
class WindowSums(Struct):
    """Sums over the sweeps of the present window of the warm-up."""

    sweeps: Buffer
    effects: Buffer
    scores: Buffer
    gradient: Buffer
    gradient_products: Buffer


@dataclass(frozen=True)
class Point(Struct):
    """A chain's position, or a proposal, with what is known there."""

    theta: Buffer
    gradient: Buffer  # of the log posterior by θ, with z fixed; but see `smooths.py`
    covariance_root: Buffer  # C
    precision: Buffer  # Σ⁻¹
    centred: Buffer  # v, as batch × effect
    log_likelihood: Buffer  # by batch
    scores: Buffer  # batch × input
    entry_term: Buffer  # one number: what marginal truncation adds to the log posterior
    entry_gradient: Buffer  # its gradient by θ
    to_fetch: Buffer  # what a pass over the subjects reads, for `prefetching`


@dataclass(frozen=True)
class TruncationScratch(Struct):
    """For `truncation.py`. A *node* is a cause at one of the quadrature's times."""

    # By node.
    mass_at_zero: Buffer
    loadings: Buffer  # node × effect
    mass: Buffer  # at the mode
    on_axes: Buffer  # node × axis: the loading's coordinates
    mass_at_start: Buffer  # at the first point along the first axis
    growth: Buffer  # the factor by which a step along the first axis changes the mass
    moments: Buffer
    heights: Buffer  # of the integrand, by point along the first axis
    # By effect.
    mode: Buffer
    curvature: Buffer  # of the cumulative hazard, at the mode
    axes: Buffer
    vector: Buffer
    # By input.
    node_scores: Buffer
    # Sums over the batches, still by lane.
    scores: Buffer
    d_root: Buffer  # by C


@dataclass(frozen=True)
class Scratch(Struct):
    """Working memory, so that no kernel allocates. `d_x` is a derivative by x."""

    standardised: Buffer  # z, as batch × effect
    # For the batch in hand.
    precision_root: Buffer  # L
    shift: Buffer  # M
    effects: Buffer
    d_standardised: Buffer
    inputs: Buffer
    # For a proposal of its effects.
    new_scores: Buffer
    new_standardised: Buffer
    new_effects: Buffer
    new_d_standardised: Buffer
    noise: Buffer
    square: Buffer
    nested_effects: Buffer
    nothing_to_fetch: Buffer
    series: Buffer  # response × row × what `copula.py` keeps of it
    rescor: RescorScratch
    # For its hazard, by feature and by cause.
    features: Buffer
    d_features: Buffer
    covariate_terms: Buffer
    d_covariate_terms: Buffer
    shapes: Buffer
    spline_sds: Buffer
    truncation: TruncationScratch
    # Sums over the batches, still by lane.
    d_coefficients: Buffer
    d_precision: Buffer
    # For the population.
    signs: Buffer  # by effect: −1 if a proposal has taken its sd through 0, or else 1
    node_weights: Buffer  # cause × (the weights, their derivatives by log shape) × node
    family_terms: Buffer  # by response
    vectors: Buffer
    matrices: Buffer


@dataclass(frozen=True)
class FactorArrays(Struct):
    """All that one chain holds for one grouping factor."""

    problem: Problem
    tuning: Tuning
    points: Structs  # the chain's position and then a proposal, which trade places if it is taken
    work: Scratch
    sums: WindowSums
    link: StateLink


@dataclass(frozen=True)
class Output(Struct):
    """Where a factor's draws go. An evaluation reads `thetas`, and fills `evaluations`."""

    thetas: Buffer
    effects: Buffer
    evaluations: Buffer
