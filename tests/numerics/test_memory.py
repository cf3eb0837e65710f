import pytest

from stjax.numerics import memory

V1, V2 = "memory.limit_in_bytes", "memory.max"


@pytest.mark.parametrize(
    ("groups", "files"),
    [
        ("0::/", {V2: "4000"}),
        (
            "0::/slurm/job_7/step_0",
            {f"slurm/job_7/{V2}": "4000", f"slurm/job_7/step_0/{V2}": "max"},
        ),
        (
            "0::/user.slice/a.scope",
            {f"user.slice/{V2}": "9000", f"user.slice/a.scope/{V2}": "4000"},
        ),
        ("5:cpu,cpuacct:/other\n4:memory:/docker/abc", {f"memory/{V1}": "4000"}),
        ("4:memory:/job\n0::/", {f"memory/{V1}": str(2**63), f"memory/job/{V1}": "4000"}),
    ],
)
def test_the_tightest_control_group_is_found(tmp_path, groups, files):
    files = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    for name, text in (files | {"proc/self/cgroup": groups}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    assert min(memory._group_limits(tmp_path)) == 4000


@pytest.mark.parametrize("text", ["8GB", "-1", "0", "nan"])
def test_a_bad_limit_names_its_variable(monkeypatch, text):
    monkeypatch.setenv("STJAX_MEMORY_GB", text)
    with pytest.raises(ValueError, match=f"STJAX_MEMORY_GB is '{text}'.*such as 8"):
        memory.memory_limit()


def test_windows_is_asked_for_its_memory(monkeypatch):
    psutil = pytest.importorskip("psutil")
    total = psutil.virtual_memory().total
    monkeypatch.delattr("os.sysconf")
    monkeypatch.setattr("sys.platform", "win32")
    assert memory._physical() == total
