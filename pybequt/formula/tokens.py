"""Cut formula text into tokens, within the limits on its length and nesting."""

import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from pybequt.errors import PyBeQutError
from pybequt.support import limits

_TOKEN = re.compile(
    r"""(?P<space>\s+)
      | (?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?L?)
      | (?P<name>(?:[a-zA-Z][\w.]*::)?(?:[^\W\d]|\.)[\w.]* | `[^`]+`)
      | (?P<text>"[^"]*" | '[^']*')
      | (?P<symbol>\|\||\*\*|[<>=!]=|%in%|%%|%/%|[-+*/^:~|&!<>=(),])""",
    re.VERBOSE,
)


class Token(NamedTuple):
    kind: str
    text: str

    @property
    def name(self) -> str:
        return self.text.strip("`")


def tokenise(formula: object) -> list[Token]:
    if not isinstance(formula, str):
        raise PyBeQutError(f"A formula must be text such as '~ time + (1 | id)'; got {formula!r}.")
    if len(formula) > limits.FORMULA_CHARACTERS:
        raise PyBeQutError(
            f"The formula has {len(formula):,} characters; the limit is "
            f"{limits.FORMULA_CHARACTERS:,}."
        )
    tokens = []
    position = 0
    depth = 0
    while position < len(formula):
        match = _TOKEN.match(formula, position)
        if match is None:
            raise PyBeQutError(
                f"The formula {formula!r} has {formula[position]!r} at character {position + 1}, "
                "which is not allowed there. Put an unusual column name between `backticks`."
            )
        position = match.end()
        depth += {"(": 1, ")": -1}.get(match.group(), 0)
        if depth > limits.FORMULA_NESTING:
            raise PyBeQutError(
                f"The formula nests parentheses past the limit of {limits.FORMULA_NESTING}."
            )
        if depth < 0:
            break
        if match.lastgroup != "space":
            tokens.append(Token(str(match.lastgroup), match.group()))
    if depth:
        raise PyBeQutError(f"The parentheses of the formula {formula!r} do not match.")
    return tokens


def outermost(tokens: Sequence[Token]) -> Iterator[list[Token]]:
    """Yield each token alone, except that a call or a parenthesis comes whole."""
    piece: list[Token] = []
    depth = 0
    for position, token in enumerate(tokens):
        piece.append(token)
        depth += {"(": 1, ")": -1}.get(token.text, 0)
        calls = token.kind == "name" and [t.text for t in tokens[position + 1 :][:1]] == ["("]
        if depth == 0 and not calls:
            yield piece
            piece = []


def split_at(tokens: Sequence[Token], *separators: str) -> list[list[Token]]:
    """Split at the separators that lie outside every parenthesis."""
    sides: list[list[Token]] = [[]]
    for piece in outermost(tokens):
        if piece[0].text in separators:
            sides.append([])
        else:
            sides[-1] += piece
    return sides


def spell(tokens: Sequence[Token]) -> str:
    """One spelling whatever the spacing, for names of terms and for messages."""
    text = ""
    for before, token in zip([None, *tokens], tokens, strict=False):
        apart = before is not None and "symbol" not in (before.kind, token.kind)
        text += f" {token.text}" if apart else token.text
        if token.text == ",":
            text += " "
    return text
