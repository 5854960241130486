"""lme4's formulas: split into response, fixed terms and random terms."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from pybequt.design.expressions import Expression, parse_expression, plain_function_name
from pybequt.design.terms import Terms, expand_terms
from pybequt.design.tokens import Token, outermost, spell, split_at, tokenise
from pybequt.errors import PyBeQutError


class Reading(NamedTuple):
    """What the tokens of a formula mean. Only an old stored fit has another reading than R's."""

    expression: Callable[[Sequence[Token]], Expression]
    terms: Callable[[Sequence[Token]], Terms]


R_READING = Reading(parse_expression, expand_terms)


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


def parse_formula(text: object, reading: Reading = R_READING) -> Formula:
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
            random.append(_random_terms(first[1:-1], reading))
            fixed += rest
        else:
            fixed += [Token("symbol", "+")] * bool(fixed) + summand
    response = tuple(sides[0]) if len(sides) == 2 else ()
    return Formula(response, reading.terms(fixed), tuple(random))


def group_column(tokens: Sequence[Token]) -> str | None:
    """The column in `id` or `factor(id)`; a grouping column is a factor anyway."""
    is_call = len(tokens) == 4 and tokens[1].text == "("
    if is_call and plain_function_name(tokens[0].name) in ("factor", "as.factor"):
        tokens = tokens[2:3]
    return tokens[0].name if [token.kind for token in tokens] == ["name"] else None


def _random_terms(tokens: Sequence[Token], reading: Reading) -> RandomTerms:
    sides = split_at(tokens, "|", "||")
    if len(sides) != 2 or not sides[0] or (group := group_column(sides[1])) is None:
        raise PyBeQutError(
            f"Cannot read the random effects ({spell(tokens)}). Write (terms | column), with one "
            "grouping column: nested and crossed groups are not supported."
        )
    terms = reading.terms(sides[0])
    if not terms.intercept and not terms.products:
        raise PyBeQutError(f"({spell(tokens)}) holds no random effect. Leave it out.")
    return RandomTerms(terms, group, correlated=tokens[len(sides[0])].text == "|")
