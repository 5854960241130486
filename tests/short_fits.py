"""Examples keep realistic lengths for their readers, and are tested at a tiny one.

A notebook's kernel runs this file at its start.
"""

from pybequt import fitting

TINY = {"iterations": 120, "burnin": 20, "thin": 1, "target_rhat": None, "target_ess": None}


def shortened(fit_design, fitted):
    """`fit_design` with short chains, on JAGS only if asked for. It adds to `fitted`."""

    def fit_briefly(design, options):
        fitted.append(design)
        is_open = all(options.get(name, "auto") == "auto" for name in ("engine", "formulation"))
        return fit_design(design, options | TINY | ({"engine": "numba"} if is_open else {}))

    return fit_briefly


if __name__ == "__main__":
    fitting.fit_design = shortened(fitting.fit_design, [])
