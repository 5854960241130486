"""Choose a formulation, and estimate the memory that it will take."""

from pybequt.bugs.plain import plain_features
from pybequt.design import Design
from pybequt.errors import PyBeQutError, named, option
from pybequt.model.features import BEQUT_FEATURES, check_supported, lacking
from pybequt.model.model import Model
from pybequt.preliminary.absorption import absorb
from pybequt.support.arrays import orthonormaliser

# Measured on JAGS 4.3, which makes a node of every number in its data.
_PROCESS_BYTES = 50e6
_NUMBER_BYTES = 550
_SUBJECT_BYTES = 12_000
_MIXTURE_ROW_BYTES = 6_000


def choose_formulation(model: Model, requested: str) -> str:
    """The mixture wins only by its block update of the location.

    That pays with many coefficients that no effect absorbs, and sooner when each has few rows;
    `benchmarks/formulations.py` measures it. A modelled skewness, slopes in the scale or a hazard
    mix too slowly in the mixture for it to help.
    """
    on_numba = f"Use {option('engine', 'numba')}."
    check_supported(model.features, plain_features(), "JAGS", on_numba)
    if beyond_bequt := lacking(model.features, BEQUT_FEATURES):
        if requested == "collapsed":
            raise PyBeQutError(
                f"JAGS has the collapsed formulation for BeQut's models only, and none has "
                f"{beyond_bequt}. Leave out {named('formulation')}, or use "
                f"{option('engine', 'numba')}."
            )
        return "mixture"
    if requested != "auto":
        return requested
    design = model.design
    location = design.rows["location"]
    scale = design.rows["scale"]
    most = _break_even_columns(design)
    models_skewness = design.specification.skewness is not None
    is_simple = not models_skewness and not design.survival and scale.random.shape[1] < 2
    if not is_simple or location.fixed.shape[1] <= most:
        return "collapsed"
    fixed, random = (x @ orthonormaliser(x) for x in (location.fixed, location.random))
    return "mixture" if absorb(fixed, random, design.subject).free.shape[1] > most else "collapsed"


def _break_even_columns(design: Design) -> float:
    effects = design.rows["location"].random.shape[1]
    spare_rows = len(design.y) - len(design.subjects) * effects
    columns = max(spare_rows / 13, 20) if effects else 20 + spare_rows / 13
    # A normal likelihood is smooth, so the collapsed coordinates fit it for longer.
    return min(columns * (1.5 if design.specification.family_name == "normal" else 1), 50)


def chain_bytes(model: Model, formulation: str) -> float:
    design = model.design
    rows = len(design.y)
    subjects = len(design.subjects)
    widths = {name: (m.fixed.shape[1], m.random.shape[1]) for name, m in design.rows.items()}
    varying = {
        name: (m.fixed != m.fixed[design.first_rows][design.subject]).any(axis=0).sum()
        for name, m in design.rows.items()
    }
    skewness = widths.get("skewness", (0, 0))[1]
    total = _PROCESS_BYTES
    for name, (p, q) in widths.items():
        if not p + q:
            continue
        total += _SUBJECT_BYTES * subjects
        if formulation == "mixture":
            total += rows * (_NUMBER_BYTES * (p + q) + _MIXTURE_ROW_BYTES)
        else:
            inputs = 1 + varying[name] + q + (0 if name == "skewness" else skewness)
            count = rows if name == "location" or varying[name] or q > 1 else subjects
            total += _NUMBER_BYTES * (count * inputs + subjects * q * (inputs + p))
    if design.survival:
        total += 16 * subjects * _NUMBER_BYTES * (1 + sum(widths["location"]))
    return float(total)
