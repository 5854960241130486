"""Run the chains in short chunks, on at most `cores` cores at a time.

A free core goes to the chain that is furthest behind, so three chains keep two cores busy to
the end. Each chain has its own generator, so neither chunks nor cores change its draws.
"""

import hashlib
import time
from dataclasses import dataclass, field
from multiprocessing.connection import wait
from typing import Any

import numpy as np
from tqdm import tqdm

from pybequt.arrays import CHUNK_CELLS, Values
from pybequt.checkpoint import Checkpoint
from pybequt.draws import Collector, condense
from pybequt.errors import SamplingError, option
from pybequt.jags.process import ChainProcess
from pybequt.jags.program import Program
from pybequt.settings import Schedule

_CHUNK_SECONDS = 0.7
# A restart loses JAGS's tuning, which takes about this many iterations to regain.
_RETUNING = 500


@dataclass
class _Chain:
    number: int
    inits: Values
    burnin_left: int
    draws_left: int
    process: ChainProcess | None = None
    pace: int = 5
    asked: int = 0
    asked_at: float = field(default=0.0)


@dataclass(frozen=True)
class Execution:
    """Options that change how a run goes and not what it draws."""

    cores: int
    progress: bool
    checkpoint: Checkpoint | None


class Run:
    """Brings every chain of the collector up to the schedule's number of draws."""

    def __init__(
        self, program: Program, schedule: Schedule, collector: Collector, execution: Execution
    ) -> None:
        self.program, self.schedule = program, schedule
        self.collector, self.execution = collector, execution
        self.stage, self.cpu_seconds, self.tuned = collector.counts[0], 0.0, True
        digest = hashlib.sha256(program.code.encode())
        for value in program.data.values():
            digest.update(np.asarray(value, dtype=float).tobytes())
        self.signature = np.frombuffer(digest.digest(), dtype=np.uint8)

    def sample(self, starts: list[Values]) -> None:
        chains = self._resumed(starts)
        total = sum(map(self._work_left, chains))
        label = "Sampling" if self.collector.counts == [0] * len(chains) else "Continuing"
        bar = tqdm(
            total=total,
            desc=label,
            disable=not self.execution.progress,
            mininterval=0.5,
            smoothing=0.05,
        )
        try:
            with bar:
                self._drive(chains, bar)
        except KeyboardInterrupt:
            raise KeyboardInterrupt(f"Sampling was interrupted. {self._kept()}") from None
        except SamplingError as error:
            raise SamplingError(f"{error}\n{self._kept()}") from None
        finally:
            for chain in chains:
                self._retire(chain)

    def _kept(self) -> str:
        if self.execution.checkpoint is None:
            return f"No draws of this call were kept; with {option('checkpoint')} a run can resume."
        if not self.execution.checkpoint.is_writable:
            return "The checkpoint kept what it had when writing failed; repeat the call to resume."
        return (
            f"The checkpoint {self.execution.checkpoint.path} kept the chains' positions and "
            f"{sum(self.collector.counts):,} draws; repeat the call to resume."
        )

    def _resumed(self, starts: list[Values]) -> list[_Chain]:
        schedule, collector, states = self.schedule, self.collector, {}
        if checkpoint := self.execution.checkpoint:
            for number, piece in checkpoint.pieces(self.stage):
                collector.add(number, piece)
            states = checkpoint.states(self.stage)
        retuning = _RETUNING * self.program.self_tuning
        chains = []
        for number, count in enumerate(collector.counts):
            state = states.get(number)
            if state and np.array_equal(state.pop("signature"), self.signature):
                burnin = max(int(state.pop("burnin_left")), retuning)
                inits = state
            else:
                # Also the way back into a checkpoint whose coordinates were other than ours.
                last = {name: values[number] for name, values in collector.last.items()}
                entropy = np.random.SeedSequence(schedule.seed, spawn_key=(1, number, count))
                inits = self.program.inits(last if count else starts[number])
                inits[".RNG.seed"] = entropy.generate_state(1) >> 1
                burnin = retuning if count else schedule.iterations - schedule.draws * schedule.thin
            draws_left = schedule.draws - count
            chains.append(_Chain(number, inits, burnin if draws_left else 0, draws_left))
        return chains

    def _work_left(self, chain: _Chain) -> int:
        return chain.burnin_left + chain.draws_left * self.schedule.thin

    def _drive(self, chains: list[_Chain], bar: Any) -> None:
        waiting = [chain for chain in chains if self._work_left(chain)]
        busy: dict[Any, _Chain] = {}
        while waiting or busy:
            waiting.sort(key=self._work_left)
            while waiting and len(busy) < self.execution.cores:
                chain = waiting.pop()
                busy[self._dispatch(chain).replies] = chain
            for replies in wait(list(busy)):
                chain = busy.pop(replies)
                self._absorb(chain)
                bar.update(chain.asked)
                if self._work_left(chain):
                    waiting.append(chain)
                else:
                    self._retire(chain)

    def _dispatch(self, chain: _Chain) -> ChainProcess:
        program, thin = self.program, self.schedule.thin
        if chain.process is None:
            chain.process = ChainProcess(chain.number)
            chain.process.send(
                "start",
                code=program.code,
                data=program.data,
                inits=chain.inits,
                self_tuning=program.self_tuning,
            )
        else:
            if chain.burnin_left:
                chain.asked, nodes = min(chain.pace, chain.burnin_left), []
            else:
                cells = sum(values[0].size for values in self.collector.last.values())
                draws = max(1, min(chain.pace // thin, chain.draws_left, CHUNK_CELLS // cells))
                chain.asked, nodes = draws * thin, [r.node for r in program.readouts.values()]
            chain.asked_at = time.monotonic()
            chain.process.send(
                "advance", iterations=chain.asked, nodes=nodes, thin=thin, adapt=not nodes
            )
        return chain.process

    def _absorb(self, chain: _Chain) -> None:
        reply = chain.process.receive() if chain.process else None
        if not chain.asked or reply is None:
            return
        elapsed = max(time.monotonic() - chain.asked_at, 1e-3)
        chain.pace = max(1, min(10 * chain.asked, int(chain.asked * _CHUNK_SECONDS / elapsed)))
        self.tuned = self.tuned and reply["tuned"]
        piece = {}
        if chain.burnin_left:
            chain.burnin_left -= chain.asked
        else:
            draws = self.program.read(reply["monitors"])
            if broken := [name for name, values in draws.items() if not np.isfinite(values).all()]:
                raise SamplingError(
                    f"Chain {chain.number + 1} diverged in {', '.join(broken)}. Look for subjects "
                    "whose values are all equal, or simplify the random effects."
                )
            piece = condense(draws, self.collector.counts[chain.number], self.collector.stride)
            chain.draws_left -= chain.asked // self.schedule.thin
        if checkpoint := self.execution.checkpoint:
            marks = {"signature": self.signature, "burnin_left": np.array(chain.burnin_left)}
            checkpoint.write(self.stage, chain.number, reply["state"] | marks, piece)
        if piece:
            self.collector.add(chain.number, piece)

    def _retire(self, chain: _Chain) -> None:
        if chain.process is not None:
            chain.process.stop()
            self.cpu_seconds += chain.process.cpu_seconds
            chain.process = None
