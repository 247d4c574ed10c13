import pytest

from qttcompile.common.memory import usable_memory


@pytest.mark.parametrize(
    ("group", "files", "limit"),
    [
        ("0::/", {"memory.max": "1000000"}, 10**6),
        ("0::/jobs/a", {"jobs/memory.max": "2000000", "jobs/a/memory.max": "max"}, 2 * 10**6),
        ("4:memory:/a\n3:cpu:/b", {"memory/memory.limit_in_bytes": "3000000"}, 3 * 10**6),
        ("4:memory:/", {"memory/memory.limit_in_bytes": str(2**63 - 4096)}, None),
        ("0::/", {"memory.max": "max"}, None),
    ],
)
def test_a_containers_limit_counts(tmp_path, group, files, limit):
    physical = usable_memory(tmp_path)
    texts = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    for name, text in {"proc/self/cgroup": group, **texts}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    assert usable_memory(tmp_path) == (limit or physical)


def test_the_processs_own_limit_counts(tmp_path, monkeypatch):
    resource = pytest.importorskip("resource")
    limits = {resource.RLIMIT_AS: (10**6, 10**7), resource.RLIMIT_DATA: (-1, -1)}
    monkeypatch.setattr(resource, "getrlimit", limits.get)
    assert usable_memory(tmp_path) == 10**6
