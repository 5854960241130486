import io
import re
import subprocess
import sys
import tempfile

import pandas as pd
import pytest
from helpers import DATA, MILK, TINY, few_cows, on_a_full_disk
from numpy.testing import assert_allclose

import pybequt as bq
from pybequt.cli import commands, main
from pybequt.cli.outputs import reserved
from pybequt.cli.parser import build_parser

SHORT = ["--iterations", "200", "--thin", "1", "--chains", "1", "--seed", "1", "--quiet"]
SHORT += ["--engine", "numba"]


@pytest.fixture
def file(tmp_path):
    path = tmp_path / "milk.csv"
    few_cows(10).to_csv(path, sep=";", decimal=",", index=False, encoding="utf-8-sig")
    return str(path)


def test_help_loads_no_heavy_library():
    command = [sys.executable, "-X", "importtime", "-m", "pybequt", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "demo" in done.stdout
    assert "numpy" not in done.stderr


@pytest.mark.slow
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
    written = pd.read_csv(out / "summary.csv", index_col=0)
    pd.testing.assert_frame_equal(written, fit.summary(), check_dtype=False, check_index_type=False)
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


def test_compare_prints_the_verdict_and_then_the_paper_s_table(file, capsys):
    assert (
        main(["compare", file, "--formula", MILK, "--scale", "~ 1", "--skewness", "~ 1", *SHORT])
        == 0
    )
    lines = capsys.readouterr().out.splitlines()
    assert lines[0].startswith(("By LOOIC", "By WAIC"))
    heading = [line.split()[1:] for line in lines].index(["ALDRM", "LSLQMM", "LSMM"])
    assert lines[heading + 2].startswith("MMAE deciles")


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--formula", "protein ~ wek10"], "Did you mean 'week10'"),
        (["--formula", MILK, "--out", "{file}/inside"], "Cannot write"),
        (["--formula", MILK, "--subjects", "11"], "no subject '11'"),
        (["--formula", MILK, "--model", "aldrm"], "needs the argument --scale"),
        (["--formula", MILK, "--iterations", "9", "--burnin", "9"], "--burnin must.*--iterations"),
        (["--formula", MILK, "--max-iterations", "9"], "give --target-rhat or --target-ess"),
        (["--formula", MILK, "--names", "a", "b"], "give --header 1 too"),
        (["--formula", MILK, "--checkpoint", "{file}/inside"], "Cannot write"),
    ],
)
def test_mistakes_end_in_one_line_before_sampling(file, tmp_path, capsys, flags, message):
    flags = [flag.format(file=file) for flag in flags]
    assert main(["fit", file, "--out", str(tmp_path / "out"), *flags]) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert re.search(message, line)


@pytest.mark.slow
def test_an_unconverged_fit_is_run_on_with_extend(file, tmp_path, capsys):
    out, checkpoint = tmp_path / "results", str(tmp_path / "run.ckpt")
    command = [
        "fit",
        file,
        "--formula",
        MILK,
        "--out",
        str(out),
        "--checkpoint",
        checkpoint,
        *SHORT,
    ]
    assert main(command) == 0
    assert "fit.extend" not in (printed := " ".join(capsys.readouterr().out.split()))
    assert "pybequt extend FIT --iterations" in printed
    assert main([*command, "--iterations", "400"]) == 1
    assert re.search("differs in --iterations.*pybequt extend", capsys.readouterr().err)

    expected = bq.load(out / "fit.nc").extend(100, progress=False).summary()
    assert main(["extend", str(out / "fit.nc"), "--iterations", "100", "--quiet"]) == 0
    pd.testing.assert_frame_equal(pd.read_csv(out / "summary.csv", index_col=0), expected)
    assert main(["extend", str(out), "--quiet", "--out", str(tmp_path / "longer.nc")]) == 0
    lengths = [bq.load(p).info["iterations"] for p in (out / "fit.nc", tmp_path / "longer.nc")]
    assert lengths == [300, 600]


def test_reading_flags_and_overwriting(fits, tmp_path):
    (tmp_path / "survival.png").write_text("of an earlier fit")
    fits("lqm").save(tmp_path / "fit.nc")
    (tmp_path / "mine.png").write_text("the user's own")
    command = ["fit", str(DATA / "inputs" / "missing99_id.csv"), "--formula", "v ~ (1 | who)"]
    command += ["--names", "who,t", "arm", "v", "--header", "1", "--missing", "v=99", "--no-labels"]
    assert main([*command, "--missing", "v=20", "--out", str(tmp_path), "--overwrite", *SHORT]) == 0
    data = bq.load(tmp_path / "fit.nc").data
    assert (99 in set(data["who"]), {20, 99} & set(data["v"])) == (True, set())
    assert [(tmp_path / name).exists() for name in ("survival.png", "mine.png")] == [False, True]


def test_predict_reads_its_own_output(tmp_path):
    source = DATA / "inputs" / "plus_minus.csv"
    saved = bq.lqm("Reaction ~ hiv", source, **TINY).save(tmp_path / "fit.nc")
    for name in ("once.csv", "twice.csv", "thrice.csv"):
        assert main(["predict", str(saved), str(source), "--out", str(tmp_path / name)]) == 0
        source = tmp_path / name
    assert_allclose(bq.read_table(source)["mu"], bq.load(saved).predict()["mu"])


def on_full_disk(command, **options):
    return on_a_full_disk(
        f"from pybequt.cli import commands, main; exit(main({command}))", **options
    )


@pytest.mark.slow
def test_a_full_disk_ends_in_one_line(fit, tmp_path):
    saved = str(fit.save(tmp_path / "fit.nc"))
    study = ["study", str(tmp_path / "study"), "--replicates", "1", "--n", "9", "--m", "9"]
    study += ["--iterations", "20", "--max-iterations", "20", "--chains", "1", "--quiet"]
    assert main(study) == 0
    with (tmp_path / "out.csv").open("w") as output:
        outcomes = [on_full_disk(["predict", saved], stdout=output)]
    with (tmp_path / "study" / "replicates.jsonl").open("r+") as replicates:
        line = replicates.read()
        replicates.write(line * (40_000 // len(line) - 1))
    outcomes.append(on_full_disk([*study, "--replicates", "3"]))
    for done in outcomes:
        assert done.returncode == 1
        assert re.match("Error: Cannot write.*File too large", done.stderr)
        assert "Traceback" not in done.stderr


def test_a_fit_that_cannot_be_saved_in_its_folder_is_saved_elsewhere(
    file, tmp_path, monkeypatch, capsys
):
    def fit_then_lose_its_place(*arguments):
        fitted = fit_one(*arguments)
        (tmp_path / "out" / "fit.nc").mkdir()
        return fitted

    fit_one = commands._fit_one
    monkeypatch.setattr(commands, "_fit_one", fit_then_lose_its_place)
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    assert main(["fit", file, "--formula", MILK, "--out", str(tmp_path / "out"), *SHORT]) == 1
    rescued = re.search(r"The fit is in (.+) instead", capsys.readouterr().err)[1]
    assert bq.load(rescued).info["iterations"] == 200


@pytest.mark.slow
def test_several_orders_and_their_cross_validation(file, tmp_path, capsys):
    formula = ["--formula", "protein ~ week10 + (1 | cow)", "--tau", "0.25", "0.75"]
    assert main(["fit", file, *formula, "--out", str(tmp_path), *SHORT]) == 0
    saved = next(tmp_path.glob("*0.75/fit.nc"))
    fit, orders = bq.load(saved), pd.read_csv(tmp_path / "orders.csv", index_col=[0, 1])
    pd.testing.assert_frame_equal(orders.loc[0.75], fit.summary())
    assert "intervals are robust" in " ".join(capsys.readouterr().out.split())
    flags = ["--folds", "2", "--cores", "1", "--quiet", "--out", str(tmp_path / "rows.csv")]
    assert main(["cross-validate", str(saved), *flags]) == 0
    assert "held out" in capsys.readouterr().out
    expected = fit.cross_validate(folds=2, cores=1, progress=False)
    assert_allclose(pd.read_csv(tmp_path / "rows.csv")[list(expected)], expected)


@pytest.mark.slow
def test_a_command_takes_the_place_of_no_longer_fit_and_of_no_running_one(tmp_path, capsys):
    bq.datasets.engel().to_csv(tmp_path / "engel.csv", index=False)
    fit = tmp_path / "out" / "fit.nc"
    words = ["fit", str(tmp_path / "engel.csv"), "--formula", "foodexp ~ 1", "--engine", "numba"]
    words += ["--iterations", "40", "--quiet", "--out", str(fit.parent)]
    words += ["--checkpoint", str(tmp_path / "run.ckpt")]
    assert main(words) == 0
    bq.load(fit).extend(20, progress=False).save(fit)
    assert main(words) == 1
    assert bq.load(fit).info["iterations"] == 60
    with reserved(fit, overwrite=True):
        assert main([*words, "--overwrite"]) == 1
    assert "Another command is writing" in capsys.readouterr().err
    assert main(["predict", str(fit)]) == 0
    assert capsys.readouterr().out.startswith("foodexp,mu,mode,median,q0.5\n")


def test_a_repeated_flag_adds_to_its_list():
    words = "fit f --formula y~1 --tau 0.1 --tau 0.5 0.9 --association value --association slope"
    options = build_parser().parse_args(words.split())
    assert (options.tau, options.association) == ([0.1, 0.5, 0.9], ["value", "slope"])


@pytest.mark.slow
def test_a_run_that_began_as_a_qrjm_goes_on_as_one(tmp_path):
    bq.datasets.pbc().query("id < 40").to_csv(tmp_path / "pbc.csv", index=False)
    words = ["fit", str(tmp_path / "pbc.csv"), "--formula", "log_bili ~ (1 | id)", "--time", "year"]
    words += ["--survival", "Surv(years, death) ~ 1", "--engine", "numba", "--iterations", "40"]
    words += ["--quiet", "--checkpoint", str(tmp_path / "run.ckpt"), "--out", str(tmp_path / "out")]
    assert main([*words, "--model", "qrjm"]) == 0
    assert main(words) == 0
    assert bq.load(tmp_path / "out" / "fit.nc").info["model"] == "qrjm"
