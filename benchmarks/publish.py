"""Where results go: a folder of files, and the marked places in the docs."""

import json
import os
import platform
import re
from argparse import Namespace
from contextlib import suppress
from importlib import metadata
from pathlib import Path

from .results import Plot, Results, Table

_PACKAGES = ("qttcompile", "torch", "numpy", "quimb", "seemps", "torchTT")


def record(name: str, results: Results, options: Namespace, folder: Path) -> str:
    """Store a section's rows, tables and plots in `folder`, and give the tables' text."""
    folder.mkdir(parents=True, exist_ok=True)
    tables = [vars(result) for result in results if isinstance(result, Table)]
    stored = json.dumps({"machine": machine(options), "tables": tables}, indent=1, default=str)
    (folder / f"{name}.json").write_text(stored, encoding="utf-8")
    text = f"{_rendered(name, results, folder)}\n\n*{machine(options)}*"
    (folder / f"{name}.md").write_text(text + "\n", encoding="utf-8")
    return text


def into_page(name: str, results: Results, options: Namespace, page: Path) -> None:
    """Put the section's summary and plot between its markers, if the page has them."""
    text = page.read_text(encoding="utf-8")
    if f"<!-- begin {name} -->" in text:
        summary = next(result for result in results if isinstance(result, Table))
        plots = [result for result in results if isinstance(result, Plot)]
        text = _replaced(text, name, _rendered(name, [summary, *plots], page.parent))
        page.write_text(_replaced(text, "machine", machine(options)), encoding="utf-8")


def _replaced(text: str, name: str, content: str) -> str:
    place = re.compile(f"(<!-- begin {name} -->).*(<!-- end {name} -->)", re.DOTALL)
    return place.sub(lambda found: f"{found[1]}\n{content}\n{found[2]}", text)


def machine(options: Namespace) -> str:
    """The hardware and versions, in one line."""
    processor = platform.processor() or platform.machine()
    with suppress(OSError, StopIteration):
        lines = Path("/proc/cpuinfo").read_text().splitlines()
        processor = next(s for s in lines if s.startswith("model name")).partition(":")[2].strip()
    versions = [f"Python {platform.python_version()}"]
    for package in _PACKAGES:
        with suppress(metadata.PackageNotFoundError):
            versions.append(f"{package} {metadata.version(package)}")
    cores = f"{options.threads} of {os.cpu_count()} threads"
    return f"{processor}, {cores}, device {options.device}; {', '.join(versions)}."


def _rendered(name: str, results: Results, folder: Path) -> str:
    parts = []
    for result in results:
        if isinstance(result, Plot):  # a section has at most one
            result.save(folder / "images" / f"benchmark-{name}.png")
            parts.append(f"![{result.title}](images/benchmark-{name}.png)")
        else:
            parts.append(result.markdown())
    return "\n\n".join(parts)
