"""Examples in the manual and the docstrings run, links resolve, and no public name is left out."""

import doctest
import importlib
import inspect
import pkgutil
import re
import shutil
import sys
import types
from dataclasses import asdict
from pathlib import Path

import numpy as np
import pytest
import torch

import qttcompile as qtt

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]
FENCED = re.compile(r"^```(\w*)\n(.*?)^```$", re.MULTILINE | re.DOTALL)
CODE = re.compile(r"`([^`]+)`")
LINK = re.compile(r"\]\(([^)\s]+)\)")


def text_of(page):
    return page.read_text(encoding="utf-8")


def prose_of(page):
    return FENCED.sub("", text_of(page))


def examples(page):
    """The Python blocks, padded so that a traceback gives the page's own line numbers."""
    text = text_of(page)
    blocks = (block for block in FENCED.finditer(text) if block[1] == "python")
    return ["\n" * text.count("\n", 0, block.start(2)) + block[2] for block in blocks]


def anchors(page):
    headings = re.findall(r"^#+ (.*)", prose_of(page), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading).lower().replace(" ", "-") for heading in headings}


def own_bases(cls):
    return [base for base in cls.__mro__ if base.__module__.startswith("qttcompile.")]


def exported(module):
    """Each name in `__all__` with its value, and those of the submodules among them."""
    for name in module.__all__:
        yield name, (value := getattr(module, name))
        if inspect.ismodule(value):
            yield from exported(value)


def public_classes():
    """The exported classes, and those that users meet only as values."""
    report = qtt.compile(qtt.Circuit(), qtt.Axis("x", 2)).report
    met = [type(value) for value in (*qtt.indices("i j"), report, qtt.settings)]
    return {*met, *(value for _, value in exported(qtt) if inspect.isclass(value))}


def members(cls):
    """The methods and properties that this package gives `cls`."""
    found = {name: getattr(cls, name) for base in own_bases(cls) for name in vars(base)}
    return {
        name: value
        for name, value in found.items()
        if not name.startswith("_") and (callable(value) or isinstance(value, property))
    }


def attributes(cls):
    annotated = (name for base in own_bases(cls) for name in inspect.get_annotations(base))
    return {name for name in annotated if not name.startswith("_")}


@pytest.mark.parametrize("page", list(filter(examples, PAGES)), ids=lambda page: page.name)
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "Agg")
    module = types.ModuleType("example")
    monkeypatch.setitem(sys.modules, module.__name__, module)  # classes look up their module
    before = asdict(qtt.settings)
    for name, value in before.items():  # so that a page that fails cannot upset other tests
        monkeypatch.setattr(qtt.settings, name, value)
    for source in examples(page):
        exec(compile(source, page, "exec"), vars(module))
    assert asdict(qtt.settings) == before


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_no_block_escapes_the_run(page):
    assert "```" not in prose_of(page)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_relative_links_resolve(page):
    for link in LINK.findall(CODE.sub("", prose_of(page))):
        if "://" not in link:
            path, _, anchor = link.partition("#")
            target = page.parent / path if path else page
            assert target.exists(), link
            assert not anchor or anchor in anchors(target), link


def public_values():
    yield from exported(qtt)
    for cls in public_classes():
        yield cls.__name__, cls
        yield from ((f"{cls.__name__}.{name}", value) for name, value in members(cls).items())


def doctests():
    """Every docstring in the package that has an example, by its qualified name."""
    names = [found.name for found in pkgutil.walk_packages(qtt.__path__, "qttcompile.")]
    finder, given = doctest.DocTestFinder(), {"qtt": qtt, "np": np, "torch": torch}
    modules = map(importlib.import_module, names)
    return {t.name: t for m in modules for t in finder.find(m, globs=given) if t.examples}


DOCTESTS = doctests()


@pytest.mark.parametrize("name", DOCTESTS)
def test_docstring_examples(name, tmp_path, monkeypatch):
    if name.endswith("_torchtt"):
        pytest.importorskip("torchtt")
    monkeypatch.chdir(tmp_path)
    shutil.copy(ROOT / "tests" / "data" / "trainsum" / "trains.h5", tmp_path)
    report = []
    failed, attempted = doctest.DocTestRunner(verbose=False).run(DOCTESTS[name], out=report.append)
    assert attempted and not failed, "".join(report)


def test_every_public_name_has_a_tested_example():
    tested = {test.docstring for test in DOCTESTS.values()}
    bare = [
        name
        for name, value in public_values()
        if not (value.__doc__ if inspect.ismodule(value) else value.__doc__ in tested)
    ]
    assert bare == []


def test_docstrings_explain_every_argument():
    missing = set()
    for name, value in public_values():
        function = vars(value).get("__init__") if inspect.isclass(value) else value
        # Users do not call these constructors, and only `Gate` explains `decompose`.
        if name in ("Program", "Predicate", "Expression", "Report", "Settings"):
            continue
        if inspect.isroutine(function) and (name == "Gate.decompose" or "decompose" not in name):
            arguments = set(inspect.signature(function).parameters) - {"self"}
            explained = set(re.findall(r"^ +\**(\w+): ", value.__doc__, re.MULTILINE))
            missing |= {f"{name}({argument})" for argument in arguments - explained}
    assert missing == set()


def test_the_index_lists_every_public_name():
    listed = set(re.findall(r"\w+", " ".join(CODE.findall(prose_of(ROOT / "docs" / "api.md")))))
    names = {name for name, _ in exported(qtt)}
    for cls in public_classes():
        names |= {*members(cls), *attributes(cls)}
    assert names - listed == set()


def test_the_limits_page_gives_the_true_defaults():
    rows = re.findall(r"^\| `(\w+)` \| ([^|]+) \|", prose_of(ROOT / "docs" / "limits.md"), re.M)
    defaults = asdict(type(qtt.settings)())
    stated = {name: text for name, text in rows if name.endswith("_limit")}
    assert set(stated) == {name for name in defaults if name.endswith("_limit")}
    del stated["memory_limit"]  # it depends on the machine
    for name, text in stated.items():
        base, _, power = text.replace(",", "").partition("^")
        assert int(base) ** int(power or 1) == defaults[name], name
