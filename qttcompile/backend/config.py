"""What this installation runs on."""

import platform
from importlib import metadata

import torch
from threadpoolctl import threadpool_info

from ..common.settings import settings
from ..common.version import __version__
from . import native

_LIBRARIES = ("torch", "numpy", "scipy", "networkx", "opt_einsum")


def show_config() -> None:
    """Print the versions, the BLAS libraries, the threads, and whether sweeps are compiled.

    Example:
        >>> qtt.show_config()  # doctest: +ELLIPSIS
        qttcompile: 0...
    """
    if native.MISSING:
        sweeps = f"not built ({native.MISSING}). Install a C compiler, then qttcompile again"
    else:
        sweeps = "built" if settings.native else "built, but turned off by settings.native"
    rows = [("qttcompile", __version__), ("compiled sweeps", sweeps)]
    rows += [("Python", f"{platform.python_version()} on {platform.system()} {platform.machine()}")]
    rows += [(name, metadata.version(name)) for name in _LIBRARIES]
    rows += [("torch threads", str(torch.get_num_threads()))]
    for pool in threadpool_info():
        if pool["user_api"] == "blas":
            rows += [("BLAS", f"{pool['prefix']} {pool['version']}, {pool['num_threads']} threads")]
    print("\n".join(f"{name}: {value}" for name, value in rows))
