"""A run's progress in one SQLite file, whose transactions survive a kill at any moment."""

import contextlib
import hashlib
import io
import json
import sqlite3
from collections.abc import Iterator
from dataclasses import asdict

import numpy as np

from pybequt.arrays import Array, Values, block_pairs
from pybequt.design import Design
from pybequt.draws import Draws
from pybequt.errors import PyBeQutError
from pybequt.files import PathLike, check_writable
from pybequt.priors.resolved import ResolvedPriors
from pybequt.settings import Schedule

FORMAT = 1
_APPLICATION_ID = int.from_bytes(b"BeQt")


def _digest(arrays: list[Array]) -> str:
    """Rounded to single precision, so that another machine's last digits agree."""
    digest = hashlib.sha256()
    for array in arrays:
        digest.update(np.asarray(array, dtype="<f4").tobytes())
    return digest.hexdigest()


def identity(
    design: Design,
    priors: ResolvedPriors,
    schedule: Schedule,
    formulation: str,
    earlier: Draws | None,
) -> dict[str, object]:
    """What must be the same for two calls to share a checkpoint; the seed is checked apart."""
    numbers = [prior.sd for prior in priors.coefficients.values()]
    numbers += [prior.mean.round(6) + 0.0 for prior in priors.coefficients.values()]
    numbers += [np.append(prior.scale, prior.df) for prior in priors.covariances.values()]
    numbers += [np.array(block_pairs(prior.hyper_blocks)) for prior in priors.covariances.values()]
    numbers += [np.array([prior.shape, prior.rate]) for prior in priors.gammas.values()]
    rows = sorted(repr(row) for row in design.table.astype(object).to_numpy().tolist())
    return {
        "model": asdict(design.specification),
        "data": hashlib.sha256("\n".join(rows).encode(errors="replace")).hexdigest(),
        "priors": [priors.label, _digest(numbers)],
        **{name: value for name, value in asdict(schedule).items() if name != "seed"},
        "formulation": formulation,
        "earlier fit": earlier and _digest([earlier.last[name] for name in sorted(earlier.last)]),
    }


class Checkpoint:
    """Pieces are filed under a stage: the number of draws a chain had when the stage began."""

    def __init__(self, path: PathLike, run: dict[str, object], seed: int, seed_given: bool) -> None:
        self.path = check_writable(path)
        with self._explained():
            self.database = sqlite3.connect(self.path, timeout=1)
        try:
            with self._explained():
                stored = self._open(run | {"seed": seed, "format": FORMAT})
            self.seed = int(str(stored["seed"]))
            self._check(stored, run | {"seed": seed if seed_given else self.seed})
        except PyBeQutError:
            self.close()
            raise

    def _open(self, run: dict[str, object]) -> dict[str, object]:
        # The lock lasts until the file is closed, so two runs cannot interleave their pieces.
        self.database.execute("PRAGMA locking_mode = EXCLUSIVE")
        with self.database:
            self.database.execute("BEGIN EXCLUSIVE")
            if not self.database.execute("SELECT count(*) FROM sqlite_master").fetchone()[0]:
                self.database.execute(f"PRAGMA application_id = {_APPLICATION_ID}")
                self.database.execute("CREATE TABLE run (identity TEXT)")
                self.database.execute("CREATE TABLE pieces (stage, chain, arrays BLOB)")
                self.database.execute(
                    "CREATE TABLE states (stage, chain, arrays BLOB, UNIQUE (stage, chain))"
                )
                self.database.execute("INSERT INTO run VALUES (?)", [json.dumps(run)])
        if self.database.execute("PRAGMA application_id").fetchone()[0] != _APPLICATION_ID:
            raise sqlite3.DatabaseError("it is another program's database")
        stored = dict(json.loads(self.database.execute("SELECT identity FROM run").fetchone()[0]))
        if stored["format"] != FORMAT:
            raise PyBeQutError(f"The checkpoint {self.path} is from a newer pybequt. Upgrade.")
        if self.database.execute("SELECT count(*) FROM states").fetchone()[0]:
            return stored
        # A call that stopped before its first chunk has nothing to protect.
        with self.database:
            self.database.execute("UPDATE run SET identity = ?", [json.dumps(run)])
        return run

    def _check(self, stored: dict[str, object], run: dict[str, object]) -> None:
        if differing := [name for name, value in run.items() if stored.get(name) != value]:
            raise PyBeQutError(
                f"The checkpoint {self.path} belongs to another run: it differs in "
                f"{', '.join(differing)}. Repeat the original call, or give another path."
            )

    @contextlib.contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except sqlite3.Error as error:
            reason = "another run is using it" if "locked" in str(error) else error
            raise PyBeQutError(f"Cannot use {self.path} as a checkpoint: {reason}.") from None

    def write(self, stage: int, chain: int, state: Values, piece: Values) -> None:
        with self._explained(), self.database:
            for table, arrays in (("states", state), ("pieces", piece)):
                if arrays:
                    buffer = io.BytesIO()
                    np.savez(buffer, **arrays)  # type: ignore[arg-type]
                    row = (stage, chain, buffer.getvalue())
                    self.database.execute(f"REPLACE INTO {table} VALUES (?, ?, ?)", row)

    def read(self, table: str, stage: int) -> Iterator[tuple[int, Values]]:
        query = f"SELECT chain, arrays FROM {table} WHERE stage = ? ORDER BY rowid"
        with self._explained():
            for chain, blob in self.database.execute(query, [stage]):
                yield chain, dict(np.load(io.BytesIO(blob), allow_pickle=False))

    def close(self) -> None:
        self.database.close()
