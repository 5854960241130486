"""With a given τ, a fit knows that quantile. The rest of its AL is a working likelihood."""

from collections.abc import Iterable

from pybequt.design import Design
from pybequt.design.transformation import Transformation
from pybequt.errors import listed, option, warn
from pybequt.prediction.fitted_quantile import fitted_columns


def warn_of_unfitted(
    design: Design,
    quantities: Iterable[str],
    transformation: Transformation | None = None,
    subject: str = "fitted",
) -> None:
    """For the columns of `predict` that the user has asked for by name."""
    if design.specification.tau is None:
        return
    fitted = fitted_columns(design, transformation)
    if subject == "population" and design.group:
        warn(
            "With a given tau, a mixed model fits each subject's own quantile. For the "
            "population's, nothing speaks but the shape of the working likelihood, which the data "
            f"need not have. Fit it by lqm with {option('cluster', design.group)}."
        )
    elif unfitted := [name for name in quantities if name not in (*fitted, "sigma", "tau")]:
        warn(
            f"With a given tau, only the quantile {fitted[0]!r} is fitted. For {listed(unfitted)}, "
            "nothing speaks but the shape of the working likelihood, which the data need not have. "
            "Fit each quantile with its own tau, or the whole distribution with aldrm or lsmm."
        )
