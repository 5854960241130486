"""The parent's end of a chain's process."""

import os
import signal
import subprocess
import sys
import tempfile
import threading
from multiprocessing import Pipe
from pathlib import Path
from typing import Any

from pybequt.errors import SamplingError, named, option

_PACKAGE_FOLDER = str(Path(__file__).parents[3])
_ENVIRONMENT = {
    **{f"{library}_NUM_THREADS": "1" for library in ("OMP", "OPENBLAS", "MKL")},
    "VECLIB_MAXIMUM_THREADS": "1",
    # JAGS chases pointers through a large graph, which huge pages make cheaper.
    "GLIBC_TUNABLES": "glibc.malloc.hugetlb=1",
}


class ChainProcess:
    def __init__(self, chain: int) -> None:
        self.chain = chain
        self.cpu_seconds = 0.0
        their_requests, self.requests = Pipe(duplex=False)
        self.replies, their_replies = Pipe(duplex=False)
        self.output = tempfile.TemporaryFile()  # noqa: SIM115 (stop closes it)
        ends = [their_requests.fileno(), their_replies.fileno()]
        self.in_use = threading.Lock()
        self.process = subprocess.Popen(
            [
                sys.executable,
                "-P",
                "-m",
                f"{__package__}.worker",
                *map(str, ends),
                str(os.getpid()),
            ],
            pass_fds=ends,
            stdin=subprocess.DEVNULL,
            stdout=self.output,
            stderr=self.output,
            env={
                **os.environ,
                **_ENVIRONMENT,
                "PYTHONPATH": os.pathsep.join(map(str, filter(None, [*sys.path, _PACKAGE_FOLDER]))),
            },
        )
        their_requests.close()
        their_replies.close()

    def call(self, method: str, **arguments: Any) -> Any:
        with self.in_use:
            self.send(method, **arguments)
            return self.receive()

    def send(self, method: str, **arguments: Any) -> None:
        try:
            self.requests.send((method, arguments))
        except OSError:
            raise self._death() from None

    def receive(self) -> Any:
        try:
            outcome, value, self.cpu_seconds = self.replies.recv()
        except (EOFError, OSError):
            raise self._death() from None
        if outcome == "failed":
            raise SamplingError(
                f"Chain {self.chain + 1} failed. JAGS said: {' '.join(value.split())}\n"
                "Look for extreme values and for subjects whose values are all equal; then try "
                f"{option('priors', 'auto')}, the other formulation, or fewer random effects."
            )
        return value

    def _death(self) -> SamplingError:
        code = self.process.wait()
        self.output.seek(0)
        words = self.output.read().decode(errors="replace").strip()[-1000:]
        how = f"was killed ({signal.strsignal(-code)})" if code < 0 else f"exited with code {code}"
        return SamplingError(
            f"The process of chain {self.chain + 1} {how}. {words}".strip()
            + f" If memory ran out, use fewer chains or a smaller {named('effects_mb')}."
        )

    def stop(self) -> None:
        self.process.kill()
        self.process.wait()
        with self.in_use:
            for handle in (self.requests, self.replies, self.output):
                handle.close()
