"""Choose a formulation, and estimate the memory that it will take."""

from pybequt.design import Design
from pybequt.draws import cells_per_draw, effect_stride
from pybequt.limits import check_memory
from pybequt.settings import Schedule


def choose_formulation(design: Design, requested: str) -> str:
    return "collapsed" if requested == "auto" else requested


def check_job_fits(design: Design, schedule: Schedule, formulation: str) -> None:
    population, effects = cells_per_draw(design)
    kept = -(-schedule.draws // effect_stride(design, schedule))
    draws = 8.0 * schedule.chains * (3 * population * schedule.draws + 1.5 * effects * kept)
    check_memory(draws, "This fit", "")
