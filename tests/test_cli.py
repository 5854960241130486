import io
import subprocess
import sys

import pandas as pd
import pytest
from helpers import MILK, few_cows
from numpy.testing import assert_allclose

import pybequt as bq
from pybequt.cli import main

SHORT = ["--iterations", "200", "--thin", "1", "--chains", "1", "--seed", "1", "--quiet"]


@pytest.fixture
def file(tmp_path):
    path = tmp_path / "milk.csv"
    few_cows(10).to_csv(path, sep=";", decimal=",", index=False, encoding="utf-16")
    return str(path)


def test_help_loads_no_heavy_library():
    command = [sys.executable, "-X", "importtime", "-m", "pybequt", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "demo" in done.stdout
    assert "numpy" not in done.stderr


def test_demo(tmp_path, capsys):
    assert main(["demo", "--out", str(tmp_path), "--iterations", "60"]) == 0
    assert "deciles" in capsys.readouterr().out
    assert (tmp_path / "trajectories.png").read_bytes().startswith(b"\x89PNG")


def test_fit_writes_a_folder_and_will_not_overwrite_it(file, tmp_path, capsys):
    out = tmp_path / "results"
    command = ["fit", file, "--formula", MILK, "--scale", "~ 1", "--out", str(out), *SHORT]
    assert main(command) == 0
    fit = bq.load(out / "fit.nc")
    assert fit.info["model"] == "lslqmm"
    assert_allclose(fit.data["protein"], few_cows(10)["protein"])
    assert_allclose(pd.read_csv(out / "summary.csv", index_col=0), fit.summary())
    assert {"report.html", "criteria.csv", "trajectories.png"} <= {
        path.name for path in out.iterdir()
    }
    assert main(command) == 1
    assert "--overwrite" in capsys.readouterr().err


def test_predict_and_report_work_from_a_saved_fit(fits, file, tmp_path, capsys):
    saved = str(fits("lqm").save(tmp_path / "fit.nc"))
    assert main(["predict", saved, file, "--above", "3.5", "--quantiles", "0.9"]) == 0
    table = pd.read_csv(io.StringIO(capsys.readouterr().out))
    expected = fits("lqm").predict(few_cows(10), 0.9, between=(3.5, None))
    assert_allclose(table[expected.columns], expected)
    assert main(["report", saved]) == 0
    assert "beta[week10]" in (tmp_path / "fit.html").read_text()
    assert main(["predict", saved, file, "--out", file]) == 1


def test_compare_prints_the_paper_s_table(file, capsys):
    assert (
        main(["compare", file, "--formula", MILK, "--scale", "~ 1", "--skewness", "~ 1", *SHORT])
        == 0
    )
    lines = capsys.readouterr().out.splitlines()
    assert lines[0].split()[1:] == ["ALDRM", "LSLQMM", "LSMM"]
    assert lines[2].startswith("MMAE deciles")


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--formula", "protein ~ wek10"], "Did you mean 'week10'"),
        (["--formula", MILK, "--out", "{file}/inside"], "Cannot write"),
        (["--formula", MILK, "--subjects", "11"], "no subject '11'"),
        (["--formula", MILK, "--model", "aldrm"], "needs the argument scale"),
        (["--formula", MILK, "--checkpoint", "{file}/inside"], "Cannot write"),
    ],
)
def test_mistakes_end_in_one_line_before_sampling(file, tmp_path, capsys, flags, message):
    flags = [flag.format(file=file) for flag in flags]
    assert main(["fit", file, "--out", str(tmp_path / "out"), *flags]) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line
