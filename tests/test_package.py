"""The package's layers, and what importing it does."""

import ast
import json
import subprocess
import sys
from importlib.util import resolve_name
from pathlib import Path

import networkx as nx
import pytest

import qttcompile

PACKAGE = Path(qttcompile.__file__).parent
LAYERS = ["common", "axes", "backend", "tt", "autodiff", "factorizer", "ir", "stencils", "cross"]
LAYERS += ["trains", "gates", "compiler", "runtime", "linalg"]
OPTIONAL = {"matplotlib", "quimb", "seemps", "torchtt", "h5py"}

IMPORT = """
import json, pickle, random, sys
import numpy as np
import torch

def ambient():
    return {
        "default dtype": torch.get_default_dtype(),
        "threads": torch.get_num_threads(),
        "torch's generator": torch.get_rng_state().tolist(),
        "NumPy's generator": pickle.dumps(np.random.get_state()),
        "Python's generator": random.getstate(),
    }

before = ambient()
import qttcompile
changed = [name for name, value in ambient().items() if value != before[name]]
print(json.dumps({"changed": changed, "modules": list(sys.modules)}))
"""


def module_name(path):
    return ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts)


def imported(source, package, known):
    """Every module that `source` imports, at its top or inside a function."""
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            origin = resolve_name("." * node.level + (node.module or ""), package)
            for alias in node.names:
                yield inner if (inner := f"{origin}.{alias.name}") in known else origin


def height(module):
    """The layers in order, then everything else."""
    part = (*module.split("."), "")[1]
    return [*LAYERS, part].index(part)


@pytest.fixture(scope="module")
def graph():
    """An edge from each of the package's modules to whatever it imports."""
    paths = {module_name(path).removesuffix(".__init__"): path for path in PACKAGE.rglob("*.py")}
    found = nx.DiGraph()
    found.add_nodes_from(paths, own=True)
    known = {*paths, *map(module_name, PACKAGE.rglob("*.pyx"))}
    for name, path in paths.items():
        package = module_name(path).rpartition(".")[0]
        targets = imported(path.read_text(encoding="utf-8"), package, known)
        found.add_edges_from((name, target) for target in targets)
    return found


@pytest.fixture(scope="module")
def fresh_import(tmp_path_factory):
    command, folder = [sys.executable, "-c", IMPORT], tmp_path_factory.mktemp("import")
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


def test_the_scan_sees_every_form_of_import():
    source = "import a.b\nfrom . import c, name\ndef f():\n    from ..d import g\n"
    assert set(imported(source, "p.q", {"p.q.c"})) == {"a.b", "p.q.c", "p.q", "p.d"}


def test_no_import_cycle(graph):
    assert next(nx.simple_cycles(graph), None) is None


def test_layers_import_only_from_those_above(graph):
    assert {f"qttcompile.{name}" for name in LAYERS} <= set(graph)
    inner = [(a, b) for a, b in graph.edges if graph.nodes[b].get("own")]
    assert [(a, b) for a, b in inner if height(b) > height(a)] == []


def test_axes_and_the_factorizer_never_reach_torch(graph):
    users = nx.ancestors(graph, "torch").union(
        *[nx.ancestors(graph, name) for name in graph if name.startswith("torch.")]
    )
    assert "qttcompile.trains.state" in users
    assert [n for n in users if n.startswith(("qttcompile.axes", "qttcompile.factorizer"))] == []


def test_importing_loads_no_optional_library(fresh_import):
    assert OPTIONAL.intersection(fresh_import["modules"]) == set()


def test_importing_changes_no_global_state(fresh_import):
    assert fresh_import["changed"] == []


TRANSFORMS = {
    *("_C", "_functorch", "_DisableFuncTorch"),
    *("_are_functorch_transforms_active", "_current_level"),
}
GRAPH = {"_C", "_autograd", "_base", "_version"}
GRAPH |= {"_disabled_torch_function_impl", "_make_wrapper_subclass", "_functorch"}
GRAPH |= {"_add_batch_dim", "_remove_batch_dim"}
GRAPH |= {"_vmapmode_increment_nesting", "_vmapmode_decrement_nesting"}
NODES = {"_C", "_autograd", "_get_sequence_nr", "_sequence_nr", "_dynamo"}


def private_uses(source):
    """Private names that `source` imports, or reads on other objects without defining them."""
    nodes = list(ast.walk(ast.parse(source)))
    own = {n.name for n in nodes if isinstance(n, ast.FunctionDef)}
    own |= {n.id for n in nodes if isinstance(n, ast.Name)}
    fields = [n for n in nodes if isinstance(n, ast.Attribute)]
    own |= {n.attr for n in fields if ast.unparse(n.value) in ("self", "cls", "super()")}
    used = {n.attr for n in fields} - own
    used |= {a.name for n in nodes if isinstance(n, ast.ImportFrom) for a in n.names}
    public = {"_replace", "_asdict", "_getframe", "_parameters"}  # of named tuples, sys and torch
    return {name for name in used - public if name.startswith("_") and not name.endswith("_")}


def test_no_module_uses_anothers_private_names():
    assert private_uses("from a import _b\nc._d, c._hook_, self._e, c._e") == {"_b", "_d"}
    found = {path.name: private_uses(path.read_text("utf-8")) for path in PACKAGE.rglob("*.py")}
    # torch has no public way to see into its transforms, or to look closely at its graph.
    assert found.pop("transforms.py") == TRANSFORMS and found.pop("precision.py") == NODES
    assert found.pop("autograd.py") == GRAPH
    assert {name: uses for name, uses in found.items() if uses} == {}
