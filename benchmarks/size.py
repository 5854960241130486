"""Time and memory of whole runs at the default settings."""

import argparse
import contextlib
import threading
import time

import psutil

import pybequt as bq
from benchmarks.cases import PAPER, paper_data


@contextlib.contextmanager
def peak_memory():
    """Yields a dict with the peak bytes of all processes together."""
    peak = {"all": 0}
    done = threading.Event()

    def watch():
        me = psutil.Process()
        while not done.wait(0.25):
            with contextlib.suppress(psutil.Error):
                chains = [child.memory_info().rss for child in me.children()]
                peak["all"] = max(peak["all"], me.memory_info().rss + sum(chains))

    watcher = threading.Thread(target=watch)
    watcher.start()
    try:
        yield peak
    finally:
        done.set()
        watcher.join()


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
    parser.add_argument("run", choices=("paper", "application"))
    match parser.parse_args().run:
        case "paper":
            at_defaults(paper_data("n200_m50"))
        case "application":
            at_defaults(bq.simulate("application", seed=1))
