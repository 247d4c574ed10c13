"""How much memory this process may use."""

import contextlib
import os
import sys
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

if sys.platform != "win32":
    import resource

_UNKNOWN = 16 * 2**30  # a usual desktop


def usable_memory(root: Path = Path("/")) -> int:
    """The bytes of physical memory, or a container's or the process's own limit if that is less."""
    try:
        physical = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError, OSError):  # no sysconf on Windows
        physical = _UNKNOWN
    limits = [physical]
    if sys.platform != "win32":  # as `ulimit` and batch schedulers set them; none is -1 or vast
        limits += [resource.getrlimit(k)[0] for k in (resource.RLIMIT_AS, resource.RLIMIT_DATA)]
    for path in _limit_files(root):
        with contextlib.suppress(OSError, ValueError):  # no such file, or the word "max"
            limits.append(int(path.read_text()))
    return min([limit for limit in limits if limit > 1], default=_UNKNOWN)


def _limit_files(root: Path) -> Iterator[Path]:
    """Those of this process's control group and all above it, in both versions of cgroups."""
    try:
        lines = (root / "proc/self/cgroup").read_text(errors="replace").splitlines()
    except OSError:
        return
    for line in lines:
        controllers, _, name = line.partition(":")[2].partition(":")
        if not controllers or "memory" in controllers.split(","):
            group = PurePosixPath(name.lstrip("/"))
            file = "memory.limit_in_bytes" if controllers else "memory.max"
            for folder in (group, *group.parents):
                yield root / "sys/fs/cgroup" / controllers / folder / file
