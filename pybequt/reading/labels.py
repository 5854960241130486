"""Value labels, as SPSS, Stata, SAS and R's haven keep them beside a column's codes."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import pandas as pd
import pyarrow as pa

from pybequt.errors import listed, named, on_command_line, option, warn
from pybequt.reading.markers import Markers
from pybequt.reading.options import ReadOptions


class Labelled(NamedTuple):
    """A table of codes, and for some of its columns the label of each code."""

    table: pd.DataFrame
    labels: Mapping[str, Mapping[Any, str]] = {}


def _listing(labels: Mapping[Any, str]) -> str:
    pairs = [
        f"{c:g} = {labels[c]}" if isinstance(c, float) else f"{c} = {labels[c]}" for c in labels
    ]
    return listed(pairs, 4)


def _with_labels(name: str, codes: pd.Series, labels: Mapping[Any, str]) -> pd.Series:
    """A factor if every code has a label. Either way a model may differ from the one meant."""
    present = codes.dropna().unique().tolist()
    used = {code: label for code, label in labels.items() if code in present}
    if not used:
        return codes
    if unlabelled := sorted(code for code in present if code not in labels):
        warn(
            f"The column {name!r} keeps its codes, since {listed(unlabelled, 3)} have no label, "
            f"and so does {_listing(used)}. If that means missing, name it in "
            f"{option('missing')}; if the codes are categories, write factor({name})."
        )
        return codes
    keep_codes = named("labels") if on_command_line() else option("labels", False)
    warn(
        f"The column {name!r} becomes a factor of its labels ({_listing(used)}). To keep its "
        f"codes, as for a time or a dose, give {keep_codes}."
    )
    ordered = sorted(labels, key=lambda code: (isinstance(code, str), code))
    levels = list(dict.fromkeys(labels[code] for code in ordered))
    return pd.Series(pd.Categorical(codes.map(labels), levels), codes.index)


def finished_table(source: Labelled, options: ReadOptions) -> pd.DataFrame:
    """Markers are compared with the codes first, so a marked code never becomes a level."""
    table = source.table.rename(columns=lambda name: str(name).strip())
    markers = Markers(options, list(table))
    for k, name in enumerate(table):
        column = markers.without_marked_numbers(name, table.iloc[:, k])
        column = markers.without_marked_words(name, column)
        if labels := source.labels.get(name):
            marked = markers.words_marked(name, pa.array(list(map(str, labels.values()))))
            column = column.mask(column.isin([c for c, m in zip(labels, marked, strict=True) if m]))
            column = _with_labels(name, column, labels) if options.labels else column
        table.isetitem(k, column)
    markers.warn_of_unused()
    return table
