"""What a user can say about a file."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple, TypeVar

from pybequt.errors import PyBeQutError, listed, nearest, option

_Table = TypeVar("_Table")


class ReadOptions(NamedTuple):
    """The options of `read_table`, and the column of subjects if a model names one."""

    sep: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    header: int | None = None
    sheet: str | None = None
    missing: Collection[Any] | Mapping[str, Any] = ()
    text: Collection[str] = ()
    names: Sequence[str] | None = None
    labels: bool = True
    groups: tuple[str, ...] = ()


def choose_sheet(tables: Mapping[str, _Table], sheet: str | None, kind: str) -> _Table:
    if sheet is not None and sheet not in tables:
        raise PyBeQutError(f"it has no {kind} {sheet!r}. {nearest(sheet, tables)}")
    if not tables:
        raise PyBeQutError(f"it holds no {kind} with a table.")
    if sheet is None and len(tables) > 1:
        raise PyBeQutError(
            f"it holds the {kind}s {listed(tables, 20)}. Choose with {option('sheet')}."
        )
    return tables[sheet or next(iter(tables))]
