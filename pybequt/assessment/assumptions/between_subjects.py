"""Whether subjects differ more from each other in one group than in another.

The evidence is each subject's score for the log of its own sd, whose mean is 0 under a right model.
Its slope in a covariate, over its variance, estimates that covariate's δ.
"""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy import special

from pybequt.assessment.assumptions.evidence import Departure, ResidualDraws
from pybequt.design.structure import columns_of
from pybequt.errors import in_formula, option
from pybequt.model.effects import excess_size
from pybequt.support.arrays import Array, orthonormaliser

# For one sd of a covariate. Between two equal groups, the sds then have a ratio of 1.22.
_LIMIT = 0.1
# Groups in the scale's formula are there to be compared in their spread. Equal sds between
# subjects would make that comparison falsely precise, so less evidence against them suffices.
_LEVEL_OF_COMPARED_GROUPS = 0.05
_LEAST_SUBJECTS = 20
_MOST_LEVELS = 10


def _columns_of(values: pd.Series) -> Array | None:
    """Orthonormal and centred: of a number's ranks, or of a factor's levels."""
    if not 1 < values.nunique() <= (np.inf if values.dtype.kind in "fi" else _MOST_LEVELS):
        return None
    is_number = values.dtype.kind in "fi"
    columns = values.rank() if is_number else pd.get_dummies(values.astype(str), drop_first=True)
    with_level = np.column_stack([np.ones(len(values)), columns]).astype(float)
    return np.asarray((with_level @ orthonormaliser(with_level))[:, 1:])


def _slope(scores: Array, columns: Array) -> tuple[float, float]:
    """Its size and p-value. The variance is the larger of the pooled one and the sandwich."""
    centred = scores - scores.mean()
    total = centred @ columns
    terms = columns * centred[:, None]
    statistics = [total @ total / centred.var(), total @ np.linalg.pinv(terms.T @ terms) @ total]
    size = np.linalg.norm(total) / (len(scores) * centred.var())
    return float(size), float(special.chdtrc(len(total), min(statistics)))


def unequal_sds(residuals: ResidualDraws) -> Iterator[Departure]:
    design = residuals.design
    blocks = [block for block in residuals.model.subject_blocks if "location" in block.parts]
    if not blocks or residuals.has_given_tau or len(design.subjects) < _LEAST_SUBJECTS:
        return
    scores = excess_size(blocks[0], residuals.values).mean(axis=0)
    stated = design.specification.subject_sd
    present = columns_of([design.parts["subject_sd"].fixed], design.table) if stated else []
    of_scale = columns_of([design.parts["scale"].fixed], design.table)
    for name in (name for name in design.covariates if name not in present):
        is_constant = (design.table[name].groupby(design.subject).nunique() == 1).all()
        if is_constant and (columns := _columns_of(design.one_row_each[name])) is not None:
            formula = f"{stated} + {in_formula(name)}" if stated else f"~ {in_formula(name)}"
            advice = (
                f"How much the subjects differ from each other depends on {name!r}, so sds, "
                f"quantiles and the ICC by {name!r} will be wrong. Use "
                f"{option('subject_sd', formula)}."
            )
            size, p = _slope(scores, columns)
            found = Departure(f"log sd between subjects, by {name}", size, _LIMIT, p, advice)
            is_compared = name in of_scale and not design.is_continuous(name)
            yield found._replace(level=_LEVEL_OF_COMPARED_GROUPS) if is_compared else found
