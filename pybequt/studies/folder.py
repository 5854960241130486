"""A study on disk: `scenario.json`, and one line of `replicates.jsonl` for each finished fit."""

import contextlib
import json
import os
from collections.abc import Callable, Iterator
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from pybequt.errors import PyBeQutError, named
from pybequt.priors.earlier import FEW_LEVELS
from pybequt.studies.scenario import Plan, Scenario
from pybequt.support.files import locked, replacing

FORMAT = 5


def _plain(scenario: Scenario) -> dict[str, Any]:
    return dict(json.loads(json.dumps(asdict(scenario), default=lambda v: np.asarray(v).tolist())))


def _read_plan(folder: Path) -> Plan | None:
    path = folder / "scenario.json"
    if not path.exists():
        return None
    try:
        stored = json.loads(path.read_text(encoding="utf-8"))
        number = stored["format"]
        if number > FORMAT:
            raise PyBeQutError("it is from a newer pybequt")
        # Format 1 has no engine, and formats 1 and 2 no target_ess: the defaults mean the same.
        fields: dict[str, Any] = dict(stored["scenario"])
        if number == FORMAT:
            return Plan(Scenario(**fields))
        if fields["priors"] == "shrinkage":
            fields["priors"] = "auto"
            return Plan(Scenario(**fields), few_levels=0)
        return Plan(Scenario(**fields), few_levels=FEW_LEVELS if number == 4 else 0)
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise PyBeQutError(f"Cannot read the study in {path}: {error}.") from None


def read_scenario(folder: Path) -> Scenario | None:
    plan = _read_plan(folder)
    return plan.scenario if plan else None


def claim(folder: Path, scenario: Scenario) -> Plan:
    """Write the scenario, or check that it is the one already there. Returns the folder's plan."""
    stated = _plain(scenario)
    if (plan := _read_plan(folder)) is None:
        with replacing(folder / "scenario.json") as scratch:
            scratch.write_text(json.dumps({"format": FORMAT, "scenario": stated}, indent=1) + "\n")
        return Plan(scenario)
    if differing := [n for n, value in _plain(plan.scenario).items() if stated[n] != value]:
        raise PyBeQutError(
            f"{folder} holds a study that differs in {', '.join(map(named, differing))}. Give "
            "another folder, or no scenario to continue that one."
        )
    return plan._replace(scenario=scenario)


def read_outcomes(folder: Path) -> list[dict[str, Any]]:
    """The latest outcome of each fit; an unfinished last line is a write that was cut short."""
    path = folder / "replicates.jsonl"
    latest = {}
    lines = path.read_bytes().split(b"\n")[:-1] if path.exists() else []
    for number, line in enumerate(lines, 1):
        try:
            outcome = json.loads(line)
            latest[outcome["replicate"], outcome["model"]] = outcome
        except (ValueError, KeyError, TypeError):
            raise PyBeQutError(f"Line {number} of {path} is damaged. Delete that line.") from None
    return [latest[key] for key in sorted(latest)]


@contextlib.contextmanager
def appending(folder: Path) -> Iterator[Callable[[dict[str, Any]], None]]:
    alone = locked(folder / ".lock", f"Another study is running in {folder}.")
    with alone, (folder / "replicates.jsonl").open("a+b", buffering=0) as file:
        file.seek(0)
        file.truncate(file.read().rfind(b"\n") + 1)

        def append(outcome: dict[str, Any]) -> None:
            line = json.dumps(outcome, separators=(",", ":")).encode() + b"\n"
            try:
                while line:
                    line = line[file.write(line) :]
                os.fsync(file.fileno())
            except OSError as error:
                raise PyBeQutError(
                    f"Cannot write to {folder}: {error.strerror}. The fits written so far are "
                    "kept; make room and repeat the call to resume."
                ) from None

        yield append
