"""A table for a manuscript, whose labels stay text in every format."""

import html
import re
from collections.abc import Callable
from typing import Any

import pandas as pd

from pybequt.support.files import inert

_LATEX = {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
_LATEX |= {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}"}
# After a row's \\, a bracket or a star would be read as that command's option.
_LATEX |= {sign: f"{{{sign}}}" for sign in "[]*"} | {sign: f"\\{sign}" for sign in "&%$#_{}"}


def _for_latex(text: str) -> str:
    return "".join(_LATEX.get(sign, sign) for sign in text)


def _for_markdown(text: str) -> str:
    return re.sub(r"([\\`*_\[\]|$~])", r"\\\1", html.escape(text, quote=False))


class ManuscriptTable(pd.DataFrame):  # type: ignore[misc]
    """A data frame of text, whose `to_latex`, `to_markdown` and `to_excel` escape its labels."""

    @property
    def _constructor(self) -> type["ManuscriptTable"]:
        return ManuscriptTable

    def _escaped(self, escape: Callable[[str], Any], cells: bool = True) -> pd.DataFrame:
        def escaped(value: object) -> object:
            return escape(" ".join(value.splitlines())) if isinstance(value, str) else value

        table = pd.DataFrame(self).rename(index=escaped, columns=escaped)
        return table.map(escaped) if cells else table

    def to_latex(self, *arguments: Any, **options: Any) -> Any:
        """As pandas', with every special character escaped. It needs the package booktabs."""
        options = {"multirow": False, "index_names": False} | options | {"escape": False}
        return self._escaped(_for_latex).to_latex(*arguments, **options)

    def to_markdown(self, *arguments: Any, **options: Any) -> Any:
        """As pandas', with every special character escaped."""
        table = self._escaped(_for_markdown)
        if options.pop("index", True):
            table = table.reset_index(allow_duplicates=True)
        options = {"disable_numparse": True} | options
        return table.to_markdown(*arguments, index=False, **options)

    def to_excel(self, *arguments: Any, **options: Any) -> None:
        """As pandas', and no label can be taken for a formula."""
        self._escaped(inert, cells=False).to_excel(*arguments, **options)
