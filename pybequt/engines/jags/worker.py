"""One chain in its own process: the only module that imports PyJAGS.

The parent runs this module by name, so the user's code needs no `__main__` guard. It imports
nothing heavy of the package. Requests and replies are pickled tuples on two private pipes.
"""

import contextlib
import ctypes
import importlib.util
import signal
import sys
import tempfile
import time
from multiprocessing.connection import Connection
from typing import Any

import numpy as np

from pybequt.support.parent import end_with

_GENERATOR = "base::Mersenne-Twister"
_PR_SET_PDEATHSIG = 1


def _import_pyjags() -> Any:
    """PyJAGS imports ArviZ for helpers that a chain never calls, at two seconds a process."""
    for name in ("arviz", "h5py"):
        spec = importlib.util.find_spec(name)
        if name not in sys.modules and spec and spec.loader:
            sys.modules[name] = importlib.util.module_from_spec(spec)
    import pyjags

    return pyjags


class JagsSession:
    def start(
        self,
        code: str,
        data: dict[str, Any],
        inits: dict[str, Any],
        self_tuning: bool,
        glm: bool = True,
    ) -> list[list[str]]:
        """Compile the model, and return the sampler and nodes of each update."""
        pyjags = _import_pyjags()
        pyjags.load_module("basemod")
        pyjags.load_module("bugs")
        if self_tuning and glm:
            # The module loaded last has the first pick of the nodes.
            pyjags.load_module("glm")
        self.console = pyjags.console.Console()
        with tempfile.NamedTemporaryFile("w", encoding="utf-8") as file:
            file.write(code)
            file.flush()
            self.console.checkModel(file.name)
        self.console.compile(_as_arrays(data), 1, False)
        self.console.setRNGname(_GENERATOR, 1)
        self.console.setParameters(_as_arrays(inits), 1)
        self.console.initialize()
        self.parameters = pyjags.console.DUMP_PARAMETERS
        if not self_tuning:
            self.console.adaptOff()
        return list(self.console.dumpSamplers())

    def advance(self, iterations: int, nodes: list[str], thin: int, adapt: bool) -> dict[str, Any]:
        """Run on, keeping the last of every `thin` iterations of the given nodes."""
        tuned = True
        if not adapt and self.console.isAdapting():
            tuned = self.console.checkAdaptation()
            self.console.adaptOff()
        # A monitor records its first iteration and then every thin-th.
        lead = thin - 1 if nodes else 0
        self.console.update(lead)
        for node in nodes:
            self.console.setMonitor(node, thin, "trace")
        self.console.update(iterations - lead)
        monitors = self.console.dumpMonitors("trace", False) if nodes else {}
        for node in nodes:
            self.console.clearMonitor(node, "trace")
        state = self.console.dumpState(self.parameters, 1)
        del state[".RNG.name"]
        return {"monitors": monitors, "state": state, "tuned": tuned}


def _as_arrays(values: dict[str, Any]) -> dict[str, Any]:
    return {name: np.atleast_1d(np.asarray(value, dtype=float)) for name, value in values.items()}


def serve(requests: Connection, replies: Connection, parent: int) -> None:
    # Ctrl-C reaches the whole process group; the parent decides what it means.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    if sys.platform == "linux":
        # JAGS holds the GIL while it compiles, which would keep the watching thread waiting.
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)
    end_with(parent)
    session = JagsSession()
    with contextlib.suppress(EOFError, OSError):
        while True:
            method, arguments = requests.recv()
            try:
                reply = ("done", getattr(session, method)(**arguments))
            except Exception as error:
                # JagsError cannot be pickled, so only its words travel.
                reply = ("failed", f"{type(error).__name__}: {error}".strip())
            replies.send((*reply, time.process_time()))


if __name__ == "__main__":
    read_end, write_end, parent_id = map(int, sys.argv[1:])
    serve(Connection(read_end, writable=False), Connection(write_end, readable=False), parent_id)
