"""The paper's simulation design, and a simulated stand-in for its application.

The numbers are those of Barbieri et al. (2025), arXiv:2512.12362.
"""

from typing import Any

import numpy as np
import pandas as pd

from pybequt.specification import Specification
from pybequt.support.arrays import Array

PAPER = Specification(
    "aldrm",
    "y ~ time + I(time^2) + x1 + x2 + (time + I(time^2) | id)",
    scale="~ time + x1 + (time | id)",
    skewness="~ 0 + x1 + x2 + (time | id)",
)
PAPER_TRUTH: dict[str, Any] = {
    "beta": [13.0, 0.3, -0.03, 0.6, 0.8],
    "Sigma_b": [[3.0, -0.32, 0.014], [-0.32, 0.3, -0.025], [0.014, -0.025, 0.01]],
    "xi": [-0.6, -0.07, 0.084],
    "Sigma_u": [[0.06, -0.003], [-0.003, 0.01]],
    "alpha": [0.13, 0.15],
    "Sigma_a": [[0.25, -0.02], [-0.02, 0.05]],
}

APPLICATION = Specification(
    "aldrm",
    "simulated_sbp ~ day + I(day^2) + age + male + (day + I(day^2) | id)",
    scale="~ day + age + (day | id)",
    skewness="~ 0 + age + male + (day | id)",
)
APPLICATION_TRUTH: dict[str, Any] = {
    "beta": [13.24, 0.31, -0.03, 0.61, 0.632],
    "Sigma_b": [[3.049, -0.324, 0.014], [-0.324, 0.295, -0.025], [0.014, -0.025, 0.003]],
    "xi": [-0.555, -0.011, 0.084],
    "Sigma_u": [[0.059, -0.003], [-0.003, 0.002]],
    "alpha": [0.126, 0.146],
    "Sigma_a": [[0.221, -0.023], [-0.023, 0.012]],
}


def paper_covariates(n: int, m: int, rng: np.random.Generator) -> pd.DataFrame:
    return pd.DataFrame({
        "id": np.repeat(np.arange(1, n + 1), m),
        "time": np.tile(np.linspace(0, 10, m), n),
        "x1": np.repeat(rng.standard_normal(n), m),
        "x2": np.repeat(rng.integers(2, size=n), m),
    })  # fmt: skip


def _follow_up_hours() -> Array:
    """201 lengths with the published range (10 to 322), median (224) and total (42,450)."""
    rank = np.linspace(0, 1, 101)
    hours = np.concatenate([10 + 214 * rank[:-1] ** 0.6, 224 + 98 * rank**0.8]).astype(int)
    inner = np.r_[10:90]
    shortfall = 42_450 - hours.sum()
    hours[inner] += shortfall // len(inner)
    hours[inner[: shortfall % len(inner)]] += 1
    return hours


def application_covariates(n: int, rng: np.random.Generator) -> pd.DataFrame:
    hours = np.resize(rng.permutation(_follow_up_hours()), n)
    return pd.DataFrame({
        "id": np.repeat(np.arange(1, n + 1), hours),
        "day": np.concatenate([np.arange(count) for count in hours]) / 24,
        "age": np.repeat(rng.standard_normal(n), hours),
        "male": np.repeat(rng.integers(2, size=n), hours),
    })  # fmt: skip
