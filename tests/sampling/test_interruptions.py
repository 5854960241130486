"""Real signals to our own child processes."""

import os
import signal
import subprocess
import sys
import time

import psutil
import pytest
import xarray as xr
from helpers import MILK, TINY, assert_same_draws, few_cows, needs_pyjags

import pybequt as bq

OPTIONS = {"chains": 2, "iterations": 9000, "burnin": 100, "thin": 5, "seed": 1, "progress": False}
# JAGS would amplify rounding between the two interchangeable coefficients of diet.
FORMULA = "protein ~ week10 + (week10 | cow)"
# No __main__ guard, as in most scripts. It leaves a mark once the checkpoint holds draws: the
# file's size would not tell, since it grows before a transaction is committed.
SCRIPT = f"""
import pathlib, sys
import pybequt as bq
from pybequt.sampling.checkpoint import Checkpoint

def write_and_mark(self, stage, chain, state, piece, write=Checkpoint.write):
    write(self, stage, chain, state, piece)
    if piece:
        pathlib.Path(sys.argv[2]).touch()

Checkpoint.write = write_and_mark
data = bq.datasets.milk().query("cow % 4 == 0")
bq.lqmm({FORMULA!r}, data, checkpoint=sys.argv[1], **{OPTIONS!r})
"""


def wait_until(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.01)


def is_gone(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


@pytest.fixture(scope="module")
def uninterrupted():
    return bq.lqmm(FORMULA, few_cows(), **OPTIONS)


@needs_pyjags
@pytest.mark.parametrize(
    ("stop", "words"),
    [
        (
            lambda parent, workers: os.killpg(parent.pid, signal.SIGINT),
            "interrupted. The checkpoint",
        ),
        (lambda parent, workers: workers[0].kill(), "was killed"),
        (lambda parent, workers: parent.kill(), ""),
    ],
    ids=["ctrl-c", "worker killed", "parent killed"],
)
@pytest.mark.slow
def test_an_interrupted_run_leaves_no_process_and_resumes(
    tmp_path, capsys, uninterrupted, stop, words
):
    checkpoint, script = tmp_path / "run.ckpt", tmp_path / "script.py"
    mark = tmp_path / "holds draws"
    script.write_text(SCRIPT)
    parent = subprocess.Popen(
        [sys.executable, script, checkpoint, mark],
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
        # A shell's background jobs inherit an ignored SIGINT.
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )
    try:
        wait_until(mark.exists)
        workers = psutil.Process(parent.pid).children()
        stop(parent, workers)
        assert words in parent.communicate(timeout=120)[1]
    finally:
        parent.kill()
    assert parent.returncode != 0
    assert workers
    wait_until(lambda: all(map(is_gone, workers)))
    resumed = bq.lqmm(FORMULA, few_cows(), checkpoint=checkpoint, **OPTIONS | {"progress": True})
    assert "Continuing" in capsys.readouterr().err
    # A new process may add JAGS's terms in another order, so only rounding may differ.
    xr.testing.assert_allclose(resumed.idata, uninterrupted.idata, rtol=0, atol=1e-6)


def test_a_checkpoint_serves_only_its_own_run(tmp_path):
    options = TINY | {"checkpoint": tmp_path / "run.ckpt", "seed": None}
    first = bq.lqmm(MILK, few_cows(), **options)
    assert_same_draws(bq.lqmm(MILK, few_cows(), **options), first)
    changed = few_cows().assign(protein=lambda d: d["protein"].mask(d.index == d.index[3], 3.01))
    for formula, data, other, reason in (
        (MILK, changed, {}, "data"),
        (MILK, few_cows(), {"tau": 0.4}, "model"),
        (MILK, few_cows(), {"priors": "bequt"}, "priors"),
        (MILK, few_cows(), {"seed": 5}, "seed"),
    ):
        with pytest.raises(bq.PyBeQutError, match=f"another run: it differs in {reason}"):
            bq.lqmm(formula, data, **options | other)


def test_a_refused_call_does_not_spoil_its_checkpoint(tmp_path):
    options = TINY | {"scale": "~ (1 | cow)", "checkpoint": tmp_path / "run.ckpt"}
    flat = few_cows().assign(protein=lambda d: d["protein"].mask(d["cow"] == 12, 3.5))
    with pytest.raises(bq.PyBeQutError, match="all equal"):
        bq.lsmm(MILK, flat, **options)
    assert bq.lsmm(MILK, flat.query("cow != 12"), **options).info["subjects"] == 18


def test_a_path_that_cannot_be_a_checkpoint_is_refused_and_left_alone(tmp_path):
    precious = tmp_path / "data.csv"
    precious.write_text("a,b\n1,2\n" * 50)
    for path in (precious, tmp_path / "no" / "folder", tmp_path):
        with pytest.raises(bq.PyBeQutError, match=path.name):
            bq.lqmm(MILK, few_cows(), checkpoint=path)
    assert precious.read_text() == "a,b\n1,2\n" * 50
