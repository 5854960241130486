"""How the time of an iteration and the memory of a chain grow with subjects and with rows."""

import statistics

import psutil

import pybequt as bq
from benchmarks.cases import PAPER
from pybequt.engines.jags.process import ChainProcess

SIZES = [(100, 50), (1000, 50), (100, 500), (200, 50), (2000, 50), (200, 500)]
ROUNDS = 7


def started(n, m):
    program = bq.bugs_program("aldrm", data=bq.simulate(n=n, m=m, seed=1), **PAPER, seed=1)
    chain = ChainProcess(0)
    inits = program.inits[0] | {".RNG.seed": 1}
    chain.send("start", code=program.code, data=program.data, inits=inits, self_tuning=False)
    chain.receive()
    return chain


def milliseconds(chain, iterations):
    before = chain.cpu_seconds
    chain.send("advance", iterations=iterations, nodes=[], thin=1, adapt=False)
    chain.receive()
    return 1000 * (chain.cpu_seconds - before) / iterations


def main():
    chains = {size: started(*size) for size in SIZES}
    # Taking turns spreads any change in the host's load over all the sizes.
    rounds = [
        {(n, m): milliseconds(chain, 1_000_000 // (n * m) + 5) for (n, m), chain in chains.items()}
        for _ in range(ROUNDS)
    ]
    for (n, m), chain in chains.items():
        times = [one[n, m] for one in rounds]
        megabytes = psutil.Process(chain.process.pid).memory_info().rss / 1e6
        print(
            f"n={n} m={m}: {statistics.median(times):.1f} ms an iteration "
            f"({min(times):.1f} to {max(times):.1f}), {megabytes:.0f} MB a chain"
        )
        chain.stop()


if __name__ == "__main__":
    main()
