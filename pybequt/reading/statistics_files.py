"""SPSS, Stata and SAS files, through pyreadstat, which honours their declared missing codes."""

import codecs
import functools
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import pandas as pd

from pybequt.errors import PyBeQutError, listed, warn
from pybequt.reading.labels import Labelled
from pybequt.reading.options import ReadOptions

READERS = {
    ".sav": "read_sav",
    ".zsav": "read_sav",
    ".dta": "read_dta",
    ".sas7bdat": "read_sas7bdat",
    ".xpt": "read_xport",
}
# Formats that only say how SAS prints a value. The labels of any other are in a separate catalog.
_SAS_OWN_FORMAT = re.compile(
    r"\$?(?:|NULL|F|E|Z|BEST|CHAR|COMMAX?|DOLLARX?|PERCENT|.*(?:DATE|TIME|YY|8601).*)[\d.]*", re.I
)


def read_statistics_file(file: Path, options: ReadOptions) -> Labelled:
    try:
        import pyreadstat
    except ImportError:
        raise PyBeQutError(
            "SAS, Stata and SPSS files need the stats-files extra: pip install pyreadstat."
        ) from None
    # The library takes iconv's names, as in "ISO-8859-1" for "latin1".
    encoding = options.encoding and codecs.lookup(options.encoding).name.upper()
    encoding = encoding and encoding.replace("ISO8859", "ISO-8859").removesuffix("-SIG")
    read = functools.partial(getattr(pyreadstat, READERS[file.suffix.lower()]), encoding=encoding)
    try:
        table, about = read(str(file))
    except UnicodeError:
        raise
    except (OverflowError, ValueError):
        table, about = _with_impossible_dates(read, str(file))
    table = _with_long_durations(table, read, file)
    if file.suffix.lower() in (".sas7bdat", ".xpt"):
        formats = about.original_variable_types.items()
        if coded := [
            name for name, sas_format in formats if not _SAS_OWN_FORMAT.fullmatch(sas_format or "")
        ]:
            warn(
                f"The columns {listed(coded)} have SAS formats whose labels are not in the file, "
                "so they keep their codes. Write factor() around those that are categories."
            )
    return Labelled(table, about.variable_value_labels)


def _with_long_durations(table: pd.DataFrame, read: Callable[..., Any], file: Path) -> pd.DataFrame:
    """The library reads a duration as a time of day, in which 25 hours are 1."""
    names = [name for name in table if pd.api.types.infer_dtype(table[name]) == "time"]
    if not names or file.suffix.lower() == ".dta":
        return table
    seconds = read(str(file), usecols=names, disable_datetime_conversion=True)[0]
    for name in names:
        if not seconds[name].dropna().between(0, 86_400, inclusive="left").all():
            table[name] = pd.to_timedelta(seconds[name], unit="s")
    return table


def _with_impossible_dates(read: Callable[..., Any], path: str) -> tuple[pd.DataFrame, Any]:
    """Convert the columns one by one, so that one bad date costs no more than its own column."""
    table, about = read(path, disable_datetime_conversion=True)
    for name in list(table.select_dtypes("number")):
        if re.fullmatch(r"F?[\d.]*|%[\d.]*[efg]", about.original_variable_types[name] or ""):
            continue
        try:
            table[name] = read(path, usecols=[name])[0][name]
        except (OverflowError, ValueError):
            warn(
                f"The column {name!r} has a date that no calendar holds, so it is read as the "
                "numbers that the file stores: seconds in SPSS, and mostly days in Stata and SAS."
            )
    return table, about
