"""Value labels, as SPSS, Stata, SAS and R's haven keep them beside a column's codes."""

import re
import shlex
from collections.abc import Mapping
from typing import Any, NamedTuple

import pandas as pd
import pyarrow as pa

from pybequt.errors import PyBeQutError, in_formula, listed, named, on_command_line, option, warn
from pybequt.reading.markers import Markers
from pybequt.reading.options import ReadOptions

_MISSING = re.compile(r"\W*((system|user)\W)?missing\b.*|n/?a", re.IGNORECASE)
# These can be categories in their own right, but they are no numbers.
_NO_ANSWER = re.compile(
    r"unknown|refus(ed|al)|(don.?t|do not) know|no (answer|response|data)"
    r"|not (applicable|available|answered|asked|assessed|done|known|measured|recorded|stated)",
    re.IGNORECASE,
)


class Labelled(NamedTuple):
    """A table of codes, and for some of its columns the label of each code."""

    table: pd.DataFrame
    labels: Mapping[str, Mapping[Any, str]] = {}


def _listing(labels: Mapping[Any, str]) -> str:
    pairs = [
        f"{c:g} = {labels[c]}" if isinstance(c, float) else f"{c} = {labels[c]}" for c in labels
    ]
    return listed(pairs, 4)


def _labels_of_no_value(codes: pd.Series, labels: Mapping[Any, str]) -> list[str]:
    present = codes.dropna().unique().tolist()
    used = [str(label).strip() for code, label in labels.items() if code in present]
    stays_numeric = len(used) < len(present)
    return [n for n in used if _MISSING.fullmatch(n) or (stays_numeric and _NO_ANSWER.fullmatch(n))]


def _refuse_codes_of_no_value(labels_by_column: dict[str, list[str]]) -> None:
    labels = list(dict.fromkeys(label for found in labels_by_column.values() for label in found))
    remedy = option("missing", labels)
    if on_command_line():
        remedy = " ".join(option("missing", shlex.quote(label)) for label in labels)
    raise PyBeQutError(
        f"in {listed(labels_by_column)}, codes are labelled {listed(labels)}, and would count as "
        f"values. To make them missing, give {remedy}."
    )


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
            f"{option('missing')}; if the codes are categories, write factor({in_formula(name)})."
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
    unmarked = {}
    for k, name in enumerate(table):
        column = markers.without_marked_numbers(name, table.iloc[:, k])
        column = markers.without_marked_words(name, column)
        if labels := source.labels.get(name):
            marked = markers.words_marked(name, pa.array(list(map(str, labels.values()))))
            column = column.mask(column.isin([c for c, m in zip(labels, marked, strict=True) if m]))
            if options.labels and (of_no_value := _labels_of_no_value(column, labels)):
                unmarked[name] = of_no_value
            elif options.labels:
                column = _with_labels(name, column, labels)
        table.isetitem(k, column)
    if unmarked:
        _refuse_codes_of_no_value(unmarked)
    markers.warn_of_unused()
    return table
