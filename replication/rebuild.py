"""Write the tables and figures of this folder's README.md again, from the stored results."""

import re

import pandas as pd

from replication.figures import FIGURES
from replication.plan import HERE
from replication.tables import tables

PAGE = HERE / "README.md"
# A table stands directly below the comment that names it.
_TABLE = re.compile(r"^(<!-- table: (.+) -->\n\n)(?:\|.*\n)*", re.M)


def as_markdown(table: pd.DataFrame) -> str:
    table = table.reset_index().astype(str).replace(r"-(?=\d)", "−", regex=True)
    rows = [table.columns, ["---"] * table.shape[1], *table.to_numpy()]
    return "".join(f"| {' | '.join(row)} |\n" for row in rows)


def with_fresh_tables(text: str) -> str:
    fresh = tables()
    return _TABLE.sub(lambda match: match[1] + as_markdown(fresh[match[2]]), text)


def main() -> None:
    PAGE.write_text(with_fresh_tables(PAGE.read_text("utf-8")), "utf-8")
    for name, draw in FIGURES.items():
        draw().savefig(HERE / "figures" / f"{name}.png", dpi=130)


if __name__ == "__main__":
    main()
