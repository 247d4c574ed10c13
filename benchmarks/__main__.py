"""Run sections of the benchmark, print their tables and summarise them in docs/performance.md."""

import argparse
import importlib
import os
import time
from pathlib import Path

ROOT = Path(__file__).parent.parent
# Each section's module has `run(options)`, which gives tables and plots, or `rows(options)`.
SECTIONS = [
    *("jobs", "versions", "solvers", "operators", "algebra", "batch", "circuit", "arrays", "dense"),
    *("build", "ranks", "scaling", "busy", "schedule", "calibration", "cross", "engines"),
    "gradients",
]


def parse(arguments: list[str] | None = None) -> argparse.Namespace:
    """The options. Only sections that run all their cases are published in the docs."""
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    add = parser.add_argument
    add("sections", nargs="*", metavar="section", help=f"any of {', '.join(SECTIONS)} (all)")
    add("--quick", action="store_true", help="few small cases, to check that it works")
    add("--device", default="cpu", help="for our side; the peers stay on the CPU")
    add("--threads", type=int, default=1, help="for both sides (1)")
    add("--ranks", type=int, nargs="+", help="the states' ranks (4 8 16 32 64 128)")
    add("--tols", type=float, nargs="+", help="the tolerances (1e-6 1e-10)")
    add("--trainsum-python", metavar="PATH", help="an interpreter that can import trainsum")
    add("--baseline", type=Path, metavar="DIR", help="another checkout, to time beside this one")
    add("--out", type=Path, metavar="DIR", help="for rows, tables and plots (build/benchmarks)")
    options = parser.parse_args(arguments)
    if unknown := [name for name in options.sections if name not in SECTIONS]:
        parser.error(f"unknown section {unknown[0]!r}; choose from {', '.join(SECTIONS)}")
    if min(options.threads, *(options.ranks or [1]), *(options.tols or [1])) <= 0:
        parser.error("--threads, --ranks and --tols must be positive")
    options.publish = not (options.quick or options.out or options.ranks or options.tols)
    options.sections = options.sections or list(SECTIONS)
    options.ranks = sorted(options.ranks or ([16] if options.quick else [4, 8, 16, 32, 64, 128]))
    options.tols = options.tols or ([1e-6] if options.quick else [1e-6, 1e-10])
    options.out = options.out or ROOT / "build" / "benchmarks"
    return options


def main(options: argparse.Namespace) -> None:
    """Run the sections, recording each as it ends."""
    # Imported late: BLAS reads its environment when it is loaded.
    import torch
    from threadpoolctl import threadpool_limits

    from . import publish
    from .results import Table

    torch.set_num_threads(options.threads)
    for name in options.sections:
        start = time.perf_counter()
        module = importlib.import_module(f"{__package__}.{name}")
        with threadpool_limits(options.threads):
            found = module.run(options) if hasattr(module, "run") else [Table(module.rows(options))]
        text = publish.record(name, found, options, options.out)
        if options.publish:
            publish.into_page(name, found, options, ROOT / "docs" / "performance.md")
        print(f"## {name} ({time.perf_counter() - start:.0f} s)\n\n{text}\n", flush=True)


if __name__ == "__main__":
    chosen = parse()
    for variable in ("OPENBLAS_CORETYPE", "OPENBLAS_L2_SIZE"):
        os.environ.pop(variable, None)
    for library in ("OMP", "OPENBLAS", "MKL", "NUMBA"):
        os.environ[f"{library}_NUM_THREADS"] = str(chosen.threads)
    os.environ.setdefault("KINETO_LOG_LEVEL", "6")  # or torch's profiler logs each start and stop
    main(chosen)
