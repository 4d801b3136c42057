"""Control groups, laid out in a temporary folder as the kernel lays them out."""

import psutil
import pytest

from cil_mmgksof import memory

MB = 10**6
FILES = {
    1: ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_", 2**63 - 4096),
    2: ("memory.max", "memory.current", "", "max"),
}


@pytest.fixture
def lay_out(tmp_path, monkeypatch):
    monkeypatch.setattr(memory, "_PROCESS", tmp_path)

    def write(version, place, groups, root="/"):
        limit_file, usage_file, prefix, unlimited = FILES[version]
        member = f"4:cpu,memory:{place}\n0::/" if version == 1 else f"0::{place}"
        kind = "cgroup cgroup rw,cpu,memory" if version == 1 else "cgroup2 cgroup2 rw"
        (tmp_path / "cgroup").write_text(f"8:pids:/other\n{member}\n")
        (tmp_path / "mountinfo").write_text(
            f"1 0 8:1 / / rw - ext4  rw\n36 32 0:33 {root} {tmp_path}/tree rw shared:9 - {kind}\n"
        )
        for name, (limit, used, cached) in groups.items():
            folder = tmp_path / "tree" / name
            folder.mkdir(parents=True, exist_ok=True)
            (folder / limit_file).write_text(f"{limit * MB if limit else unlimited}\n")
            (folder / usage_file).write_text(f"{used * MB}\n")
            counts = (f"{prefix}{age}_file {cached * MB // 2}\n" for age in ("active", "inactive"))
            (folder / "memory.stat").write_text("".join(counts))

    return write


@pytest.mark.parametrize("version", [1, 2])
def test_a_jobs_limit_counts_with_all_that_the_job_uses_but_its_cache(lay_out, version):
    groups = {
        "slurm/job_7": (100, 70, 30),
        "slurm/job_7/step_0": (90, 10, 0),
        "slurm/job_7/step_0/task_0": (None, 10, 0),
        "slurm/job_8": (1, 1, 0),
    }
    lay_out(version, "/slurm/job_7/step_0/task_0", groups)
    assert memory.available_bytes() == 60 * MB
    with pytest.raises(MemoryError, match=r"0\.1 GB is free; ask for more"):
        memory.require_memory(61 * MB, purpose="this", remedy="ask for more")


@pytest.mark.parametrize("version", [1, 2])
@pytest.mark.parametrize(("place", "room"), [("/docker/a", 80), ("/docker/a/in", 30), ("/", 80)])
def test_a_container_sees_its_own_part_of_the_tree(lay_out, version, place, room):
    lay_out(version, place, {"": (100, 20, 0), "in": (40, 10, 0)}, root="/docker/a")
    assert memory.available_bytes() == room * MB


def test_without_control_groups_the_machine_decides(tmp_path, monkeypatch):
    monkeypatch.setattr(memory, "_PROCESS", tmp_path)
    state = psutil.virtual_memory()._replace(available=123)
    monkeypatch.setattr(psutil, "virtual_memory", lambda: state)
    assert memory.available_bytes() == 123
