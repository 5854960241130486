"""`read_table` beside `pandas.read_csv` on a clean CSV of a million rows."""

import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
import psutil

import pybequt as bq

READERS = {"pandas": pd.read_csv, "pybequt": bq.read_table}
ROWS = 1_000_000


def tables():
    rng = np.random.default_rng(1)
    visits = pd.DataFrame({"id": np.arange(ROWS) // 5, "visit": np.arange(ROWS) % 5})
    visits["arm"] = rng.choice(["placebo", "drug"], ROWS)
    visits[["age", "y"]] = rng.normal(50, 10, (ROWS, 2))
    return {"full precision": visits, "rounded": visits.round(1)}


def measure(reader, path):
    """In a process of its own: the seconds, and the growth of its peak memory in megabytes."""
    before = psutil.Process().memory_info().rss
    began = time.perf_counter()
    READERS[reader](path)
    seconds = time.perf_counter() - began
    status = Path("/proc/self/status").read_text()
    print(seconds, (1024 * int(status.split("VmHWM:")[1].split()[0]) - before) / 1e6)


def main():
    with tempfile.TemporaryDirectory() as folder:
        for name, table in tables().items():
            table.to_csv(path := Path(folder, "visits.csv"), index=False)
            results = {}
            for reader in READERS:
                command = [sys.executable, "-m", "benchmarks.reading", reader, path]
                runs = [subprocess.check_output(command).split() for _ in range(3)]
                results[reader] = np.median(np.array(runs, dtype=float), axis=0)
            results["ratio"] = results["pybequt"] / results["pandas"]
            print(f"{name}: {path.stat().st_size / 1e6:.0f} MB")
            print(pd.DataFrame(results, ["seconds", "MB"]).round(2))


if __name__ == "__main__":
    measure(*sys.argv[1:]) if sys.argv[1:] else main()
