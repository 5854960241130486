"""What is written is private, and nothing is replaced that was not named."""

import os

import pytest
from helpers import TINY, few_cows, quietly

import pybequt as bq
from pybequt.cli import main
from pybequt.fit import reports

FLAGS = ["--engine", "numba", "--chains", "1", "--iterations", "40", "--thin", "1", "--quiet"]


@pytest.fixture
def folder(fits, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    few_cows(10).to_csv("data.csv", index=False)
    fits("lqm").save("fit.nc")
    return tmp_path


@pytest.mark.skipif(os.name == "nt", reason="Windows has no modes")
def test_new_files_are_private_and_a_replaced_one_keeps_its_mode(folder, fits):
    command = ["fit", "data.csv", "--formula", "protein ~ 1", "--checkpoint", "run.ckpt"]
    assert main([*command, "--out", "results", *FLAGS]) == 0
    written = [folder / name for name in ("fit.nc", "run.ckpt", "results")]
    for path in [*written, *(folder / "results").iterdir()]:
        assert path.stat().st_mode & 0o077 == 0, path.name
    (folder / "fit.nc").chmod(0o640)
    assert fits("lqm").save("fit.nc").stat().st_mode & 0o777 == 0o640


def test_a_fit_replaces_only_a_fit(folder, fits):
    with pytest.raises(bq.PyBeQutError, match="is not a saved fit"):
        fits("lqm").save("data.csv")
    with pytest.raises(bq.PyBeQutError, match="holds a saved fit"):
        fits("lqm").report("fit.nc")
    assert len(bq.read_table("data.csv")) == len(few_cows(10))


@pytest.mark.parametrize(
    ("file", "command"),
    [
        ("fit.html", "report fit.nc"),
        ("out/summary.csv", "fit data.csv --formula protein~1 --out out"),
        ("out/orders.csv", "fit data.csv --formula protein~1 --tau 0.1 0.9 --out out"),
        ("out/report.html", "extend fit.nc --out out"),
        ("out/comparison.csv", "compare fit.nc fit.nc --out out"),
        ("out/estimates.csv", "study study --replicates 1 --out out"),
        ("out/trajectories.png", "demo --out out"),
    ],
)
def test_a_file_that_was_never_named_is_kept(folder, capsys, file, command):
    (folder / "out").mkdir()
    (folder / file).write_text("the user's own")
    assert main(command.split()) == 1
    assert "pybequt did not write it" in capsys.readouterr().err
    assert (folder / file).read_text() == "the user's own"


@pytest.mark.parametrize("command", ["predict", "report", "centiles", "cross-validate"])
def test_no_output_replaces_another_fit(folder, fits, command):
    before = fits("lqm").save("other.nc").read_bytes()
    assert main([command, "fit.nc", "--out", "other.nc"]) == 1
    assert (folder / "other.nc").read_bytes() == before


def test_a_command_replaces_its_own_earlier_output(folder, fits):
    fits("lqmm").save("other.nc")
    for command in ("report fit.nc", "compare fit.nc other.nc --out out"):
        assert [main(command.split()) for _ in range(2)] == [0, 0]


def test_a_report_shows_ids_only_if_it_is_given_them():
    data = few_cows(10).assign(cow=lambda rows: "MRN" + rows["cow"].astype(str))
    fit = quietly(bq.lsmm, "protein ~ week10 + (1 | cow)", data, **TINY)

    def titles(subjects):
        figures = reports._figures(fit, "week10", subjects)
        return " ".join(ax.get_title() for _, _, figure in figures for ax in figure.axes)

    assert "MRN" not in titles(None)
    assert "cow MRN20" in titles(["MRN20"])
