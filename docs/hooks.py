"""What MkDocs needs beyond this folder: the pages kept elsewhere, and the reference."""

import inspect
import re
from pathlib import Path

import griffe
from mkdocs.structure.files import File

import qttcompile as qtt

ROOT = Path(__file__).parents[1]
# Classes that users meet only as values.
UNEXPORTED = [
    "qttcompile.factorizer.predicate.Expression",
    "qttcompile.compiler.report.Report",
    "qttcompile.common.settings.Settings",
]


class Examples(griffe.Extension):
    """Griffe shows a section as code only if its title is in the plural."""

    def on_instance(self, *, obj, **_):
        if obj.docstring:
            obj.docstring.value = re.sub("(?m)^Example:$", "Examples:", obj.docstring.value)


def public_names(module, prefix):
    for name in sorted(module.__all__, key=str.lower):
        if inspect.ismodule(value := getattr(module, name)):
            yield from public_names(value, f"{prefix}.{name}")
        elif callable(value):
            yield f"{prefix}.{name}"


def reference():
    entries = [f"::: {name}" for name in [*public_names(qtt, "qttcompile"), *UNEXPORTED]]
    imports = "The examples import `qttcompile as qtt`, `numpy as np` and `torch`."
    return "\n\n".join(["# Reference", imports, *entries])


def on_files(files, config):
    pages = {"reference.md": reference()}
    for source, target in [("README.md", "index.md"), ("CONTRIBUTING.md", "CONTRIBUTING.md")]:
        pages[target] = (ROOT / source).read_text(encoding="utf-8").replace("](docs/", "](")
    for name, content in pages.items():
        files.append(File.generated(config, name, content=content))
    for path in sorted((ROOT / "tutorials").glob("*.*")):
        if path.suffix in (".md", ".ipynb"):
            files.append(File.generated(config, f"tutorials/{path.name}", abs_src_path=str(path)))
    return files
