"""What a comparison of fits comes to: one criterion, its ranking, and what to distrust."""

import textwrap
from collections.abc import Mapping
from typing import Any

import pandas as pd

from pybequt.design import Design
from pybequt.errors import on_command_line

_OF_C_GAMMA = (
    "C_Gamma (MMAE and MMSE), MSE and MAE have no penalty, and on fitted rows they favour the more "
    "flexible model. Trust C_Gamma on held-out rows, or where its difference exceeds two standard "
    "errors and the criterion above agrees."
)


def _standing(row: pd.Series) -> str:
    if not row["difference"]:
        return "best"
    return "worse" if row["difference"] > 2 * row["se"] else "within error of the best"


def _cautions(designs: Mapping[Any, Design], problems: Mapping[Any, list[str]]) -> list[str]:
    cautions = [f"{name}: {'; '.join(found)}." for name, found in problems.items() if found]
    refit = "`pybequt cross-validate`" if on_command_line() else "cross_validate()"
    if any(design.specification.tau is not None for design in designs.values()):
        cautions.append(
            "With a given tau, this judges the whole working likelihood. To judge that one "
            f"quantile, compare the held-out check loss of {refit}."
        )
    if any("autocorrelation" in problem for found in problems.values() for problem in found):
        cautions.append(
            "With unmodelled autocorrelation, this rewards a model for interpolating between "
            f"neighbouring rows. Leave out the future in {refit}."
        )
    if len(responses := dict.fromkeys(design.response_name for design in designs.values())) > 1:
        cautions.append(
            f"The responses are {' and '.join(responses)}. DIC, WAIC and LOOIC include each one's "
            "Jacobian, so all are of the untransformed values."
        )
    return cautions


def verdict(
    table: pd.DataFrame,
    criterion: str,
    designs: Mapping[Any, Design],
    problems: Mapping[Any, list[str]],
) -> str:
    ranking = table.loc[criterion].sort_values("value").rename_axis(None)
    ranking = ranking.assign(verdict=[_standing(row) for _, row in ranking.iterrows()])
    lead = f"By {criterion}, which estimates how well further rows are predicted; smaller is better"
    paragraphs = [textwrap.fill(text, 100) for text in (*_cautions(designs, problems), _OF_C_GAMMA)]
    return "\n\n".join([f"{lead}\n{ranking.to_string(float_format='{:.1f}'.format)}", *paragraphs])
