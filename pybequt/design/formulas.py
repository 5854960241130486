"""lme4's formulas: split into response, fixed terms and random terms."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from formulaic import SimpleFormula
from formulaic.errors import FormulaicError
from formulaic.parser import DefaultFormulaParser

from pybequt import limits
from pybequt.design.expressions import Expression, parse_expression
from pybequt.design.tokens import Token, outermost, spell, split_at, tokenise
from pybequt.errors import PyBeQutError

_ALGEBRA = {"+", "-", "*", ":", "/", "^", "**", "%in%"}


@dataclass(frozen=True)
class Terms:
    """Products of variables in R's order: main effects first, then by degree."""

    intercept: bool
    products: tuple[tuple[str, ...], ...]
    variables: dict[str, Expression]


@dataclass(frozen=True)
class RandomTerms:
    terms: Terms
    group: str
    correlated: bool


@dataclass(frozen=True)
class Formula:
    response: tuple[Token, ...]
    fixed: Terms
    random: tuple[RandomTerms, ...]

    @property
    def variables(self) -> list[Expression]:
        every = (self.fixed, *(random.terms for random in self.random))
        return [variable for terms in every for variable in terms.variables.values()]


def parse_formula(text: object) -> Formula:
    sides = split_at(tokenise(text), "~")
    if len(sides) > 2 or not sides[-1]:
        raise PyBeQutError(f"The formula {text!r} must have one ~, followed by terms (1 for none).")
    fixed: list[Token] = []
    random = []
    for summand in split_at(sides[-1], "+"):
        if not summand:
            raise PyBeQutError(f"The formula {text!r} has a + with no term on one side.")
        first = next(outermost(summand))
        rest = summand[len(first) :]
        is_random = first[0].text == "(" and len(split_at(first[1:-1], "|", "||")) > 1
        if is_random and (not rest or rest[0].text == "-"):
            random.append(_random_terms(first[1:-1]))
            fixed += rest
        else:
            fixed += [Token("symbol", "+")] * bool(fixed) + summand
    response = tuple(sides[0]) if len(sides) == 2 else ()
    return Formula(response, _terms(fixed), tuple(random))


def _random_terms(tokens: Sequence[Token]) -> RandomTerms:
    sides = split_at(tokens, "|", "||")
    if len(sides) != 2 or not sides[0] or [token.kind for token in sides[1]] != ["name"]:
        raise PyBeQutError(
            f"Cannot read the random effects ({spell(tokens)}). Write (terms | column), with one "
            "grouping column: nested and crossed groups are not supported."
        )
    terms = _terms(sides[0])
    if not terms.intercept and not terms.products:
        raise PyBeQutError(f"({spell(tokens)}) holds no random effect. Leave it out.")
    return RandomTerms(terms, sides[1][0].name, correlated=tokens[-2].text == "|")


def _terms(tokens: Sequence[Token]) -> Terms:
    """Formulaic expands the algebra; it sees placeholders, never the user's text."""
    variables: dict[str, Expression] = {}
    algebra, count = _algebra(tokens, variables)
    if count > limits.FORMULA_TERMS:
        raise PyBeQutError(
            f"{spell(tokens)[:60]!r} expands to more terms than the limit of "
            f"{limits.FORMULA_TERMS:,}."
        )
    try:
        expanded = SimpleFormula(DefaultFormulaParser().get_terms(algebra or "1").root)
    except (FormulaicError, TypeError, ValueError, RecursionError):
        raise PyBeQutError(
            f"Cannot read the terms {spell(tokens)!r}. Look for a missing or doubled operator; "
            "arithmetic belongs inside I()."
        ) from None
    labels = list(variables)
    products = tuple(
        tuple(labels[k] for k in sorted(int(f.expr[1:]) for f in term.factors if f.expr[0] == "v"))
        for term in expanded
    )
    used = {label: variables[label] for product in products for label in product}
    return Terms(() in products, tuple(filter(None, products)), used)


def _algebra(tokens: Sequence[Token], variables: dict[str, Expression]) -> tuple[str, float]:
    """The terms over placeholders, and a bound on how many products they expand to."""
    words: list[str] = []
    summands: list[list[float]] = [[]]
    previous: list[Token] = []
    for piece in outermost(tokens):
        first = piece[0]
        if words and words[-1] in ("^", "**"):
            if previous[0].text != "(" or not first.text.isdecimal() or int(first.text) > 9:
                power = f"{spell(previous)}^{spell(piece)}"
                raise PyBeQutError(f"In a formula, {power} is not a power. Write I({power}).")
            summands[-1] += summands[-1][-1:] * (int(first.text) - 1)
            words.append(first.text)
        elif first.text in _ALGEBRA:
            summands += [[]] * (first.text in "+-")
            words.append(first.text)
            continue
        elif first.text == "(":
            inner, count = _algebra(piece[1:-1], variables)
            words.append(f"({inner})")
            summands[-1].append(count)
        elif first.text in ("0", "1"):
            words.append(first.text)
        elif first.kind == "name" and first.text != ".":
            variable = parse_expression(piece)
            variables.setdefault(variable.label, variable)
            words.append(f"v{list(variables).index(variable.label)}")
            summands[-1].append(1)
        else:
            raise PyBeQutError(
                f"{first.text!r} cannot stand in {spell(tokens)!r}. Name each column, put "
                "arithmetic inside I(), and add random effects as + (terms | group)."
            )
        previous = piece
    return " ".join(words), sum(math.prod(n + 1.0 for n in counts) - 1 for counts in summands)
