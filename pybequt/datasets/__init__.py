"""Real data sets, each with its source. They keep the licences of the R packages named."""

from pathlib import Path

import pandas as pd

__all__ = ["engel", "milk", "orthodont", "pbc", "sleepstudy"]


def _read(name: str) -> pd.DataFrame:
    return pd.read_csv(Path(__file__).with_name(f"{name}.csv"))


def engel() -> pd.DataFrame:
    """Income and food expenditure of 235 Belgian households, both divided by 100.

    Koenker and Bassett (1982); `engel` in the R package quantreg (GPL ≥ 2).

    Returns
    -------
    DataFrame
        One row for each household.
    """
    return _read("engel")


def milk() -> pd.DataFrame:
    """Weekly protein content of the milk of 79 cows on three diets; `week10` is week/10.

    Diggle, Liang and Zeger (1994); `Milk` in the R package nlme (GPL ≥ 2).

    Returns
    -------
    DataFrame
        One row for each measurement.
    """
    return _read("milk")


def orthodont() -> pd.DataFrame:
    """A skull distance, in mm, of 27 children at four ages; `age11` is age − 11.

    Potthoff and Roy (1964); `Orthodont` in the R package nlme (GPL ≥ 2).

    Returns
    -------
    DataFrame
        One row for each measurement.
    """
    return _read("orthodont")


def pbc() -> pd.DataFrame:
    """Log bilirubin and albumin of 312 patients in the Mayo Clinic trial of biliary cirrhosis.

    `year` is the time of a visit, and `years` that of death or censoring; a transplant counts as
    censoring. `age10` is (age − 50)/10. Murtaugh et al. (1994); `pbcseq` in the R package
    survival (LGPL ≥ 2).

    Returns
    -------
    DataFrame
        One row for each measurement.
    """
    return _read("pbc")


def sleepstudy() -> pd.DataFrame:
    """Reaction times, in ms, of 18 subjects over ten days of short sleep.

    Belenky et al. (2003); `sleepstudy` in the R package lme4 (GPL ≥ 2).

    Returns
    -------
    DataFrame
        One row for each measurement.
    """
    return _read("sleepstudy")
