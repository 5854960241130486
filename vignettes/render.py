"""Run the notebooks and write each as a Markdown page with its figures.

python vignettes/render.py [NOTEBOOK ...]
"""

import sys
from pathlib import Path

import jupytext
from nbconvert import MarkdownExporter
from nbconvert.preprocessors import ExecutePreprocessor

HERE = Path(__file__).parent
NOTEBOOKS = sorted(HERE.glob("[0-9]*.py"))


def render(source: Path, folder: Path) -> Path:
    notebook = jupytext.read(source)
    ExecutePreprocessor(timeout=1800, kernel_name="python3").preprocess(notebook)
    for cell in (cell for cell in notebook.cells if cell.cell_type == "code"):
        # Warnings name the kernel's scratch files, and repository pages drop the tables' styles.
        cell.outputs = [output for output in cell.outputs if output.get("name") != "stderr"]
        for output in cell.outputs:
            output.get("data", {}).pop("text/html", None)
    resources = {"output_files_dir": "figures", "unique_key": source.stem}
    text, resources = MarkdownExporter().from_notebook_node(notebook, resources)
    (folder / "figures").mkdir(exist_ok=True)
    for old in (folder / "figures").glob(f"{source.stem}_*"):
        old.unlink()
    for name, content in resources["outputs"].items():
        (folder / name).write_bytes(content)
    page = folder / f"{source.stem}.md"
    page.write_text(f"<!-- Written by render.py from {source.name}. -->\n\n{text}", "utf-8")
    return page


if __name__ == "__main__":
    for notebook in [Path(name) for name in sys.argv[1:]] or NOTEBOOKS:
        print(render(notebook, HERE))
