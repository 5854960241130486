"""What goes into a user's paper: the paragraph of methods, and the table."""

import io

import numpy as np
import openpyxl
import pandas as pd
import pytest
from helpers import QUICK, TINY, few_cows, few_patients, quietly

import pybequt as bq

LINE = "protein ~ week10 + (1 | cow)"


@pytest.mark.parametrize(
    ("model", "formula", "arguments", "true", "false"),
    [
        (bq.lqmm, LINE, {}, ["each group (cow)", "Mancl LA"], ["Yang", "credible", "shape"]),
        (bq.lqm, "protein ~ week10", {}, ["scores of each row"], ["random effects"]),
        (
            bq.lqmm,
            LINE,
            {"priors": bq.Priors(preset="bequt", precision=0.001)},
            ["precision 0.001"],
            ["sandwich"],
        ),
        (
            bq.drm,
            LINE,
            {"priors": "bequt", "autocorrelation": "week10"},
            ["precision 0.1", "nu, ar_range and ar_nugget, which BeQut lacks", "units of week10"],
            ["two-piece"],
        ),
        (bq.lsmm, "protein ~ s(week10, k = 5, period = 3)", {}, ["cyclic", "5 knots"], ["lme4"]),
        (bq.lsmm, f"{LINE} + (1 | week10)", {}, ["groups (week10)", "credible"], ["sandwich of"]),
    ],
)
def test_the_methods_say_what_was_done(model, formula, arguments, true, false):
    text = quietly(model, formula, few_cows(), **arguments, **QUICK).methods()
    assert [claim for claim in true if claim not in text] == []
    assert [claim for claim in false if claim in text] == []


def test_the_origin_of_a_truncation_is_stated():
    data = few_patients().eval("year = year + 60").eval("years = years + 60")
    data["entry"] = np.where(data["id"] == data["id"].min(), 23.5, 60)
    survival = "Surv(entry, years, death) ~ 1"
    fit = quietly(bq.joint_model, "log_bili ~ (1 | id)", data, survival, "year", **TINY)
    assert "alive at 23.5" in fit.methods()
    assert "alive at 23.5" in repr(fit)


@pytest.fixture(scope="module")
def table():
    data = few_cows().assign(
        when=lambda rows: (
            pd.Timestamp("2025-01-01") + pd.to_timedelta(70 * rows["week10"], "D").dt.round("D")
        ),
        **{"=β": lambda rows: np.where(rows["cow"] % 8, "≥65 µg\x1a", "<65")},
    )
    formula = "log(protein) ~ `=β` + (1 | cow)"
    return bq.coefficient_table(
        {"+ age": quietly(bq.lsmm, formula, data, autocorrelation="when", **TINY)}
    )


def test_the_table_says_what_its_numbers_are(table):
    about = table.loc["Data", "+ age"]
    assert list(about[["response", "reference of =β", "unit of ar_range"]]) == [
        "log(protein)",
        "<65",
        "days",
    ]


def test_its_latex_is_ascii(table):
    latex = table.to_latex()
    assert latex.isascii()
    assert "\\beta" in latex
    assert "\\geq" in latex


@pytest.mark.parametrize("is_flat", [False, True])
def test_its_workbook_holds_the_labels_as_they_are_and_no_formula(table, is_flat):
    file = io.BytesIO()
    (table.reset_index() if is_flat else table).to_excel(file, index=not is_flat)
    cells = [cell for row in openpyxl.load_workbook(file).active.iter_rows() for cell in row]
    assert {"+ age", "=β[≥65 µg ]"} <= {cell.value for cell in cells}
    assert "f" not in {cell.data_type for cell in cells}
