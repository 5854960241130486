import numpy as np
import pandas as pd
import pytest
from helpers import FROM_R, design
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import pybequt as bq
from pybequt.formula.formulas import parse_formula

VISITS, LATER = pd.DataFrame(FROM_R["visits"]), pd.DataFrame(FROM_R["later"])


@pytest.mark.parametrize("terms", FROM_R["matrices"])
def test_columns_are_r_s_on_training_and_new_rows(terms):
    built = design(f"y ~ {terms}", VISITS, "lqm")
    expected = FROM_R["matrices"][terms]
    assert_allclose(built.rows["location"].fixed, expected["fitted"], atol=1e-8)
    assert_allclose(built.parts["location"].encode(LATER).fixed, expected["later"], atol=1e-8)


def test_names_keep_the_user_s_spelling():
    data = VISITS.rename(columns={"x": "blood pressure", "arm": "class", "age.visit": "scale"})
    part = design("y ~ `blood pressure` * class + I(scale ^ 2) + log(scale)", data).parts[
        "location"
    ]
    assert part.fixed_terms == (
        "Intercept",
        "blood pressure",
        "class[placebo]",
        "I(scale^2)",
        "log(scale)",
        "blood pressure:class[placebo]",
    )


@pytest.mark.parametrize(
    ("random", "terms", "blocks"),
    [
        ("(x | id)", ("Intercept", "x"), (2,)),
        ("(x || id)", ("Intercept", "x"), (1, 1)),
        ("(0 + x | id)", ("x",), (1,)),
        ("(1 | id) + (0 + x + I(x^2) | id)", ("Intercept", "x", "I(x^2)"), (1, 2)),
        ("(1 | id) - 1", ("Intercept",), (1,)),
    ],
)
def test_random_terms(random, terms, blocks):
    part = design(f"y ~ x + {random}", VISITS).parts["location"]
    assert (part.random_terms, part.blocks) == (terms, blocks)


NAMES = st.lists(st.sampled_from(["a", "b.c", "`d | e`", "I(a^2)", "log(f+1)"]), unique=True)


@given(NAMES, NAMES, st.sampled_from(["|", "||"]), st.sampled_from(["", " ", "\n "]), st.randoms())
def test_splitting_recovers_the_terms_wherever_the_bar_stands(fixed, random, bar, space, rng):
    summands = ["1", *fixed]
    summands.insert(rng.randint(0, len(summands)), f"({'+'.join(['1', *random])}{space}{bar} g)")
    parsed = parse_formula(f"y{space}~" + f"{space}+{space}".join(summands))
    assert parsed.fixed.products == tuple((name.strip("`"),) for name in fixed)
    assert parsed.random[0].terms.products == tuple((name.strip("`"),) for name in random)
    assert (parsed.random[0].group, parsed.random[0].correlated) == ("g", bar == "|")


@given(st.lists(st.sampled_from([*"xy~+-*:/^|(),01=<!&", "id", "I", "log", "c", "'a'", " "])))
def test_any_text_is_a_design_or_a_clear_error(pieces):
    try:
        outcome = design("y ~ " + "".join(pieces), VISITS).rows["location"].fixed.shape[0]
    except bq.PyBeQutError as error:
        outcome = len(VISITS) * bool(str(error))
    assert outcome == len(VISITS)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ x^2", r"I\(x\^2\)"),
        ("y ~ x + (1 | id", "parentheses"),
        ("y ~ x +", "no term"),
        ("~ x", "response"),
        ("y ~ .", "Name each column"),
        ("y ~ x | id", r"\(terms \| group\)"),
        ("y ~ (1 | id * arm)", "a:b or a/b"),
        ("y ~ (1 | id) + (x | id)", "'Intercept' more than once"),
        ("y ~ age.vist", "Did you mean 'age.visit'"),
        ("y ~ sqr(x)", "Did you mean 'sqrt'"),
        ("y ~ log(diet)", "'diet' holds categories"),
        ("y ~ poly(x, 1e9)", "limit"),
        ("y ~ " + "x + " * 2000 + "x", "characters; the limit"),
        ("y ~ " + "I(" * 30 + "x" + ")" * 30, "nests"),
        ("y ~ I(" + "-" * 2000 + "x)", "nested too deeply|Cannot read"),
        ("y ~ " + "*".join(f"x{k}" for k in range(40)), "more terms than the limit"),
    ],
    ids=lambda value: value[:30],
)
def test_mistakes_are_named(formula, message):
    with pytest.raises(bq.PyBeQutError, match=message):
        design(formula, VISITS)


@pytest.mark.parametrize(
    "term",
    ["open('{}', 'w')", "I(x.tofile('{}'))", "np.save('{}', x)", "I((x)('{}'))", "{{x}}", "x[0]"],
)
def test_python_in_a_formula_is_refused_and_not_run(term, tmp_path):
    with pytest.raises(bq.PyBeQutError):
        design("y ~ " + term.format(tmp_path / "made"), VISITS)
    assert not list(tmp_path.iterdir())


def test_an_id_used_as_a_factor_is_refused():
    data = pd.DataFrame({"id": np.arange(30_000) // 2, "y": np.arange(30_000.0)})
    with pytest.raises(bq.PyBeQutError, match=r"factor\(id\) alone makes 14,999"):
        design("y ~ factor(id)", data)
