"""A table for a manuscript, whose labels stay text in every format."""

import html
import itertools
import re
import unicodedata
from collections.abc import Callable
from typing import Any

import pandas as pd

from pybequt.support.files import inert

_LATEX = {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
_LATEX |= {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}"}
# After a row's \\, a bracket or a star would be read as that command's option.
_LATEX |= {sign: f"{{{sign}}}" for sign in "[]*"} | {sign: f"\\{sign}" for sign in "&%$#_{}"}


def _for_latex(text: str) -> str:
    from pylatexenc.latexencode import unicode_to_latex

    escaped = "".join(_LATEX.get(sign, sign) for sign in _printable(text))
    # A sign without a command may have a plain form, as a Roman numeral has.
    latex = unicode_to_latex(escaped, non_ascii_only=True, unknown_char_warning=False)
    return unicodedata.normalize("NFKC", latex)


def _printable(text: str) -> str:
    """A workbook cannot hold a control character."""
    return "".join(sign if sign.isprintable() else " " for sign in text)


def _for_markdown(text: str) -> str:
    return re.sub(r"([\\`*_\[\]|$~])", r"\\\1", html.escape(text, quote=False))


class ManuscriptTable(pd.DataFrame):  # type: ignore[misc]
    """A data frame of text, whose `to_latex`, `to_markdown` and `to_excel` escape its labels."""

    @property
    def _constructor(self) -> type["ManuscriptTable"]:
        return ManuscriptTable

    def _escaped(self, escape: Callable[[str], Any]) -> pd.DataFrame:
        def escaped(value: object) -> object:
            return escape(" ".join(value.splitlines())) if isinstance(value, str) else value

        table = pd.DataFrame(self).rename(index=escaped, columns=escaped)
        return table.map(escaped)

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

    def to_excel(self, excel_writer: Any, *arguments: Any, **options: Any) -> None:
        """As pandas', and no label can be taken for a formula."""
        if not isinstance(excel_writer, pd.ExcelWriter):
            with pd.ExcelWriter(excel_writer, options.pop("engine", None) or "openpyxl") as writer:
                self.to_excel(writer, *arguments, **options)
            return
        if excel_writer.engine != "openpyxl":
            # Another library's cells cannot be marked as text once they are written.
            self._escaped(lambda text: inert(_printable(text))).to_excel(
                excel_writer, *arguments, **options
            )
            return
        table = self._escaped(_printable)
        table.to_excel(excel_writer, *arguments, **options)
        labels = {*table.reset_index(allow_duplicates=True).to_numpy().ravel(), *table.columns}
        for sheet in excel_writer.sheets.values():
            for cell in itertools.chain.from_iterable(sheet.iter_rows()):
                if cell.data_type in ("f", "e") and cell.value in labels:
                    cell.data_type = "s"
