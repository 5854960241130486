import os
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest


@pytest.mark.slow
def test_the_wheel_holds_what_the_demo_and_a_report_need(tmp_path):
    build = [sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path]
    subprocess.run(build, cwd=Path(__file__).parents[1], check=True, capture_output=True)
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        wheel.extractall(tmp_path / "site")
    program = "bq.bugs_program('lqm', 'income ~ 1', bq.datasets.engel())"
    script = f"import pybequt as bq; print(bq.__file__, {program}.code)"
    environment = os.environ | {"PYTHONPATH": str(tmp_path / "site")}
    output = subprocess.check_output(
        [sys.executable, "-c", script], cwd=tmp_path, env=environment, text=True
    )
    assert output.startswith(str(tmp_path))
    assert "model {" in output
    for name in ("report/report.html.j2", "studies/paper_tables.csv", "py.typed"):
        assert (tmp_path / "site" / "pybequt" / name).exists()
