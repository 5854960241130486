"""BUGS code with its data and start values, and the files from which JAGS itself runs it."""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from pybequt.model.model import Model
from pybequt.support.arrays import Values
from pybequt.support.files import PathLike, make_folder, replacing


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


def population_nodes(model: Model, code: str) -> tuple[str, ...]:
    """A grouping factor's name is the user's text, so the code numbers its covariances instead."""
    defined = set(re.findall(r"(?m)^ *(\w+)(?:\[[^\]]*\])? (?:~|<-)", code))
    names = [p.name if p.name in defined else p.key for p in model.population]
    names += sorted(name for name in defined if re.match("Sigma_[bua]", name))
    return tuple(name for name in dict.fromkeys(names) if name in defined)


@dataclass(frozen=True)
class BugsProgram:
    """BUGS `code`, with the `data` and each chain's `inits` that JAGS needs to run it.

    `monitors` are the nodes that hold the population parameters.
    """

    code: str
    data: dict[str, Any]
    inits: list[Values]
    monitors: tuple[str, ...]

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
        script = [
            'model in "model.jags"',
            'data in "data.R"',
            f"compile, nchains({len(chains)})",
            *(f'parameters in "inits{chain}.R", chain({chain})' for chain in chains),
            "initialize",
            "adapt 1000",
            "update 1000",
            *(f"monitor {name}" for name in self.monitors),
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
