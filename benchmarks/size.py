"""Time and memory at size: how they scale, and whole runs at the default settings."""

import argparse
import contextlib
import threading
import time
import warnings

import psutil

import pybequt as bq
from benchmarks.cases import PAPER, paper_data


@contextlib.contextmanager
def peak_memory():
    """Yields a dict with the peak bytes of the largest chain, and of all processes together."""
    peak, done = {"chain": 0, "all": 0}, threading.Event()

    def watch():
        me = psutil.Process()
        while not done.wait(0.25):
            with contextlib.suppress(psutil.Error):
                chains = [child.memory_info().rss for child in me.children()]
                peak["chain"] = max(peak["chain"], *chains, 0)
                peak["all"] = max(peak["all"], me.memory_info().rss + sum(chains))

    watcher = threading.Thread(target=watch)
    watcher.start()
    try:
        yield peak
    finally:
        done.set()
        watcher.join()


def scaling():
    """The cost of an iteration is the difference between a fit and a longer one."""
    for n, m, more in ((100, 50, 1500), (1000, 50, 200), (100, 500, 300)):
        data, seconds = bq.simulate(n=n, m=m, seed=1), []
        for iterations in (20, 40, 40 + more):
            with peak_memory() as peak, warnings.catch_warnings(action="ignore"):
                fit = bq.aldrm(
                    data=data,
                    **PAPER,
                    chains=1,
                    iterations=iterations,
                    burnin=0,
                    seed=1,
                    progress=False,
                )
            seconds.append(fit.info["cpu_seconds"])
        each = 1000 * (seconds[2] - seconds[1]) / more
        print(
            f"n={n} m={m}: {each:.1f} ms an iteration, {peak['chain'] / 1e6:.0f} MB a chain",
            flush=True,
        )


def at_defaults(data):
    began = time.monotonic()
    with peak_memory() as peak:
        fit = bq.aldrm(data=data, **data.attrs.get("arguments", PAPER), seed=1, progress=False)
        wall = time.monotonic() - began
        fit.predict(interval=0.95)
        fit.criteria(loo=False)
    print(fit)
    print(
        f"{wall / 60:.1f} minutes, {fit.info['cpu_seconds'] / 60:.1f} CPU minutes; "
        f"{peak['all'] / 1e9:.2f} GB at the peak, with prediction bands and criteria"
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("run", choices=("scaling", "paper", "application"))
    match parser.parse_args().run:
        case "scaling":
            scaling()
        case "paper":
            at_defaults(paper_data("n200_m50"))
        case "application":
            at_defaults(bq.simulate("application", seed=1))
