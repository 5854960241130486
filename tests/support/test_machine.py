"""Limits that SLURM, systemd or a container set on a parent of the process's control group."""

import pytest

from pybequt.support import machine

VERSIONS = {
    "0::/job/step": {
        "job/memory.max": "900000",
        "job/memory.current": "500000",
        "job/memory.stat": "anon 400000\ninactive_file 100000",
        "job/step/memory.max": "max",
    },
    "5:memory:/job/step\n3:cpu,cpuacct:/job/step": {
        "memory/job/memory.limit_in_bytes": "900000",
        "memory/job/memory.usage_in_bytes": "400000",
    },
}


@pytest.mark.parametrize("membership", VERSIONS, ids=["version 2", "version 1"])
def test_nested_limits_are_seen_less_what_is_in_use(membership, tmp_path, monkeypatch):
    for name, text in (VERSIONS[membership] | {"membership": membership}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    monkeypatch.setattr(machine, "_GROUPS", tmp_path)
    monkeypatch.setattr(machine, "_MEMBERSHIP", tmp_path / "membership")
    assert machine.available_bytes() == 500_000
