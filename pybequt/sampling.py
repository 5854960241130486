"""From a design and its priors to draws: plan, run, and run on until the targets are met."""

import contextlib
import time
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from threadpoolctl import threadpool_limits

from pybequt import checkpoint, summaries
from pybequt.arrays import Values
from pybequt.design import Design
from pybequt.draws import Collector, Draws, effect_stride
from pybequt.errors import ConvergenceWarning, named, option, warn
from pybequt.jags.collapsed import collapsed_program
from pybequt.jags.formulation import check_job_fits
from pybequt.jags.mixture import mixture_program
from pybequt.jags.program import Program
from pybequt.jags.runner import Execution, Run
from pybequt.posterior import Posterior, predictors
from pybequt.preliminary import Approximation, approximate, refine
from pybequt.preliminary.spread import refuse_collapsed
from pybequt.preliminary.starts import draw_start
from pybequt.preliminary.survival import SurvivalApproximation, approximate_survival
from pybequt.priors.resolved import ResolvedPriors
from pybequt.record import Record
from pybequt.settings import Options, Schedule, Targets, check_cores

_GROWTH = 1.5


@dataclass(frozen=True)
class Plan:
    design: Design
    priors: ResolvedPriors
    approximation: Approximation
    survival: SurvivalApproximation | None
    program: Program

    def starts(self, chains: int, seed: int) -> list[Values]:
        seeds = (np.random.SeedSequence(seed, spawn_key=(0, chain)) for chain in range(chains))
        return [
            draw_start(self.design, self.approximation, self.survival, np.random.default_rng(s))
            for s in seeds
        ]


def make_plan(
    design: Design, priors: ResolvedPriors, approximation: Approximation, formulation: str
) -> Plan:
    if formulation == "collapsed":
        approximation = refine(design, priors, approximation)
    survival = None
    if design.survival:
        survival = approximate_survival(design.survival, priors, approximation)
    if formulation == "mixture":
        program = mixture_program(design, priors)
    else:
        program = collapsed_program(design, priors, approximation, survival)
    return Plan(design, priors, approximation, survival, program)


@contextlib.contextmanager
def one_blas_thread() -> Iterator[None]:
    """The matrices are small, so more threads would only spin on the chains' cores."""
    with threadpool_limits(1):
        yield


@contextlib.contextmanager
def execution_for(
    options: Options,
    design: Design,
    priors: ResolvedPriors,
    schedule: Schedule,
    earlier: Draws | None,
) -> Iterator[tuple[Execution, Schedule]]:
    """Open any checkpoint. An unseeded call takes its seed from there, to resume the same run."""
    cores, store = check_cores(options["cores"]), None
    if (path := options["checkpoint"]) is not None:
        run = checkpoint.identity(design, priors, schedule, options["formulation"], earlier)
        store = checkpoint.Checkpoint(path, run, schedule.seed, options["seed"] is not None)
        schedule = replace(schedule, seed=store.seed)
    try:
        with one_blas_thread():
            yield Execution(cores, bool(options["progress"]), store), schedule
    finally:
        if store:
            store.close()


def sample(
    plan: Plan,
    schedule: Schedule,
    targets: Targets | None,
    execution: Execution,
    starts: list[Values],
    earlier: Draws | None = None,
) -> tuple[Posterior, Record]:
    design, cpu_seconds, announced = plan.design, 0.0, earlier.stride if earlier else 1
    while True:
        if (stride := effect_stride(design, schedule)) > announced:
            announced = stride
            warn(
                f"To stay within {named('effects_mb')} ({schedule.effects_mb:g}), one in {stride} "
                "draws of the random effects is kept, in the group posterior_effects. Their means "
                "and sds still use every draw."
            )
        collector = Collector(design, schedule, earlier)
        run = Run(plan.program, schedule, collector, execution)
        run.sample(starts)
        cpu_seconds += run.cpu_seconds
        posterior = Posterior(design, earlier := collector.finish())
        log_sigma = predictors(posterior.means(), design.rows, design.subject)["scale"][0]
        refuse_collapsed(design, log_sigma, design.subject)
        table = summaries.summary(posterior)
        if targets is None:
            break
        if (table["r_hat"] <= targets.rhat).all() and (table["ess_bulk"] >= targets.ess).all():
            break
        room = (targets.max_iterations - schedule.iterations) // schedule.thin
        if not (more := min(room, int(np.ceil((_GROWTH - 1) * schedule.draws)))):
            warn(
                "The targets were not met within "
                f"{option('max_iterations', targets.max_iterations)}: the worst R-hat is "
                f"{table['r_hat'].max():.3f} and the smallest bulk ESS is "
                f"{table['ess_bulk'].min():.0f}.",
                ConvergenceWarning,
            )
            break
        schedule = replace(schedule, iterations=schedule.iterations + more * schedule.thin)
        check_job_fits(design, schedule, plan.program.formulation)
    if problem := summaries.convergence_problem(table, schedule.chains, schedule.iterations):
        untuned = "" if run.tuned else f" JAGS was still adapting: raise {named('burnin')} too."
        warn(problem + untuned, ConvergenceWarning)
    program = plan.program
    return posterior, Record(plan.priors, schedule, program.formulation, program.code, cpu_seconds)


def continue_sampling(
    posterior: Posterior,
    record: Record,
    schedule: Schedule,
    targets: Targets | None,
    options: Options,
) -> tuple[Posterior, Record]:
    began = time.process_time()
    design, priors = posterior.design, record.priors
    check_job_fits(design, schedule, record.formulation)
    with execution_for(options, design, priors, schedule, posterior.draws) as (execution, _):
        plan = make_plan(design, priors, approximate(design, priors), record.formulation)
        longer, new = sample(plan, schedule, targets, execution, [], posterior.draws)
    spent = record.cpu_seconds + new.cpu_seconds + time.process_time() - began
    return longer, replace(new, cpu_seconds=spent)
