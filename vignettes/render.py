"""Run the vignettes, and write each as a Markdown page with its figures and as a notebook.

python vignettes/render.py [NOTEBOOK ...]
"""

import itertools
import re
import sys
from pathlib import Path

import jupytext
from nbconvert import MarkdownExporter
from nbconvert.preprocessors import ExecutePreprocessor
from nbformat.v4 import new_code_cell, new_markdown_cell, new_notebook, writes

HERE = Path(__file__).parent
NOTEBOOKS = sorted(HERE.glob("[0-9]*.py"))


def runs_of_solutions(cells: list):
    return itertools.groupby(cells, lambda cell: "solution" in cell.metadata.get("tags", ()))


def handout(source: Path) -> str:
    """A notebook without outputs. A solution is folded text, after a cell for the student's own."""
    cells = []
    for is_solution, run in runs_of_solutions(jupytext.read(source).cells):
        if not is_solution:
            cells += run
            continue
        pieces = [f"```python\n{c.source}\n```" if c.cell_type == "code" else c.source for c in run]
        folded = "\n\n".join(["<details>\n<summary>Solution</summary>", *pieces, "</details>"])
        cells += [new_code_cell("# Your solution"), new_markdown_cell(folded)]
    for number, cell in enumerate(cells):
        cell.update(id=f"cell-{number}", metadata={})
    kernel = {"name": "python3", "display_name": "Python 3", "language": "python"}
    return writes(new_notebook(cells=cells, metadata={"kernelspec": kernel})) + "\n"


def with_solutions_folded(cells: list) -> list:
    """Hide each run of cells tagged "solution" until the reader opens it."""
    folded = []
    for is_solution, run in runs_of_solutions(cells):
        if is_solution:
            opening = new_markdown_cell("<details>\n<summary>Solution</summary>")
            folded += [opening, *run, new_markdown_cell("</details>")]
        else:
            folded += run
    return folded


def render(source: Path, folder: Path) -> Path:
    notebook = jupytext.read(source)
    ExecutePreprocessor(timeout=1800, kernel_name="python3").preprocess(notebook)
    notebook.cells = with_solutions_folded(notebook.cells)
    for cell in (cell for cell in notebook.cells if cell.cell_type == "code"):
        # Warnings name the kernel's scratch files, and repository pages drop the tables' styles.
        cell.outputs = [output for output in cell.outputs if output.get("name") != "stderr"]
        for output in cell.outputs:
            output.get("data", {}).pop("text/html", None)
    resources = {"output_files_dir": "figures", "unique_key": source.stem}
    text, resources = MarkdownExporter().from_notebook_node(notebook, resources)
    # A figure's file is named after its cell, whose `alt` describes it to a screen reader.
    text = re.sub(
        r"!\[png\](\(\S+_(\d+)_\d+\.png\))",
        lambda found: f"![{notebook.cells[int(found[2])].metadata['alt']}]{found[1]}",
        text,
    )
    text = re.sub(r"\n{3,}", "\n\n", re.sub(r" +\n", "\n", text)).rstrip()
    (folder / "figures").mkdir(exist_ok=True)
    for old in (folder / "figures").glob(f"{source.stem}_*"):
        old.unlink()
    for name, content in resources["outputs"].items():
        (folder / name).write_bytes(content)
    (folder / f"{source.stem}.ipynb").write_text(handout(source), "utf-8", newline="\n")
    page = folder / f"{source.stem}.md"
    page.write_text(f"<!-- Written by render.py from {source.name}. -->\n\n{text}\n", "utf-8")
    return page


if __name__ == "__main__":
    for notebook in [Path(name) for name in sys.argv[1:]] or NOTEBOOKS:
        print(render(notebook, HERE))
