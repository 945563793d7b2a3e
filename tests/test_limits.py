"""A container's quotas, in both versions of Linux's control groups."""

import os

import pytest

import otexact
from otexact import limits


@pytest.fixture
def quotas(tmp_path, monkeypatch):
    def write(files):
        for name, text in files.items():
            (tmp_path / name).parent.mkdir(exist_ok=True)
            (tmp_path / name).write_text(text + "\n", "utf-8")

    monkeypatch.setattr(limits, "_CGROUP", str(tmp_path))
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    monkeypatch.delenv("LOKY_MAX_CPU_COUNT", raising=False)
    for cached in ("_quota_of_cores", "_usable_memory"):
        monkeypatch.setattr(limits, cached, getattr(limits, cached).__wrapped__)
    return write


@pytest.mark.parametrize(
    ("files", "cores"),
    [
        ({}, 64),
        ({"cpu.max": "max 100000"}, 64),
        ({"cpu.max": "250000 100000"}, 3),
        ({"cpu.max": "9900000 100000"}, 64),
        ({"cpu/cpu.cfs_quota_us": "50000", "cpu/cpu.cfs_period_us": "100000"}, 1),
        ({"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100000"}, 64),
    ],
)
def test_the_quota_of_cores(quotas, files, cores, monkeypatch):
    quotas(files)
    assert limits.usable_cores() == cores
    monkeypatch.setenv("LOKY_MAX_CPU_COUNT", "2")
    assert limits.usable_cores() == min(cores, 2)


@pytest.mark.parametrize("name", ["memory.max", "memory/memory.limit_in_bytes"])
def test_the_quota_of_memory(quotas, name, rng):
    points = rng.random((500, 2))
    quotas({name: "1000000"})
    with pytest.raises(MemoryError, match="container"):
        otexact.dist(points)
    quotas({name: "max"})
    assert otexact.dist(points).shape == (500, 500)
