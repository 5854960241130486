"""BUGS code with its data and start values, and the files from which JAGS itself runs it."""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from pybequt.specification import SYMBOLS
from pybequt.support.arrays import Values
from pybequt.support.files import PathLike, make_folder, replacing

_POPULATION = (
    *(name for symbols in SYMBOLS.values() for name in (symbols.coefficients, symbols.covariance)),
    *(symbols.smooth_sd for symbols in SYMBOLS.values()),
    *("gamma", "association", "shape", "spline", "spline_sd"),
)


def _r_dump(values: dict[str, Any]) -> str:
    """R's dump format, which JAGS reads and R can `source`."""
    lines = []
    for name, value in values.items():
        array = np.asarray(value, dtype=float)
        text = f"c({', '.join(map(repr, array.ravel(order='F').tolist()))})"
        if array.ndim > 1:
            text = f"structure({text}, .Dim = c({', '.join(map(str, array.shape))}))"
        lines.append(f'"{name}" <- {text}\n')
    return "".join(lines)


@dataclass(frozen=True)
class BugsProgram:
    """BUGS `code`, with the `data` and each chain's `inits` that JAGS needs to run it."""

    code: str
    data: dict[str, Any]
    inits: list[Values]

    def export(self, folder: PathLike) -> Path:
        """Write the program as files for JAGS's own command line, or for rjags.

        Parameters
        ----------
        folder : path
            Gets model.jags, data.R (which holds the measurements), inits1.R, … and run.jags.

        Returns
        -------
        Path
            The folder. There, ``jags run.jags`` samples, and writes the draws as CODA files.
        """
        target = make_folder(folder)
        chains = range(1, len(self.inits) + 1)
        defined = set(re.findall(r"(?m)^ *(\w+)(?:\[[^\]]*\])? (?:~|<-)", self.code))
        monitored = [name for name in _POPULATION if name in defined]
        if re.search(r"(?m)^ *sigma ~", self.code):
            monitored.append("sigma")
        monitored += sorted(n for n in defined - set(monitored) if re.match("Sigma_[bua]", n))
        script = [
            'model in "model.jags"',
            'data in "data.R"',
            f"compile, nchains({len(chains)})",
            *(f'parameters in "inits{chain}.R", chain({chain})' for chain in chains),
            "initialize",
            "adapt 1000",
            "update 1000",
            *(f"monitor {name}" for name in monitored),
            "update 10000",
            "coda *",
        ]
        files = {"model.jags": self.code, "data.R": _r_dump(self.data)}
        files |= {
            f"inits{k}.R": _r_dump(inits) for k, inits in zip(chains, self.inits, strict=True)
        }
        for name, text in (files | {"run.jags": "\n".join(script) + "\n"}).items():
            with replacing(target / name) as scratch:
                scratch.write_text(text, encoding="utf-8")
        return target
