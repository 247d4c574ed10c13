"""The notebooks run, pass their own assertions, and are stored fit to read."""

import re
from pathlib import Path

import nbformat
import pytest
from ipykernel.kernelspec import write_kernel_spec
from nbclient import NotebookClient

FOLDER = Path(__file__).parents[1] / "tutorials"
NOTEBOOKS = sorted(FOLDER.glob("*.ipynb"))
LOCAL_PATH = re.compile(r"(?<![\w./:])/[\w.-]+/[\w.-]+|\b[A-Z]:\\|site-packages")

each_notebook = pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)


def code_cells(notebook):
    return [cell for cell in notebook.cells if cell.cell_type == "code"]


def outputs(notebook):
    return [output for cell in code_cells(notebook) for output in cell.outputs]


def texts(notebook):
    return [o.get("text") or o.get("data", {}).get("text/plain", "") for o in outputs(notebook)]


def pictures(notebook):
    return sum("image/png" in output.get("data", {}) for output in outputs(notebook))


@each_notebook
def test_runs(path, tmp_path, monkeypatch):
    # A kernel spec of our own, since an installed "python3" may name another interpreter.
    write_kernel_spec(tmp_path / "kernels" / "tutorial")
    monkeypatch.setenv("JUPYTER_PATH", str(tmp_path))
    monkeypatch.setenv("IPYTHONDIR", str(tmp_path / "ipython"))
    monkeypatch.setenv("PYTHONPATH", str(FOLDER.parent))  # this checkout, whichever is installed
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    monkeypatch.delenv("MPLBACKEND", raising=False)

    notebook = nbformat.read(path, as_version=4)
    stored = pictures(notebook)
    NotebookClient(notebook, kernel_name="tutorial", timeout=300).execute(cwd=tmp_path)

    assert not [text for text in texts(notebook) if re.search("(Accuracy|Runtime)Warning", text)]
    assert pictures(notebook) == stored


@each_notebook
def test_stored_copy(path):
    notebook = nbformat.read(path, as_version=4)
    nbformat.validate(notebook)
    cells = code_cells(notebook)

    assert [cell.execution_count for cell in cells] == list(range(1, len(cells) + 1))
    assert pictures(notebook) > 0
    assert any("assert " in cell.source for cell in cells)
    assert not [
        o for o in outputs(notebook) if o.output_type == "error" or o.get("name") == "stderr"
    ]
    assert not LOCAL_PATH.findall("\n".join(texts(notebook) + [c.source for c in notebook.cells]))
    assert not any(cell.metadata for cell in notebook.cells)
    assert notebook.metadata.kernelspec.name == "python3"
    assert path.stat().st_size < 150_000


def test_index_lists_every_notebook():
    linked = re.findall(r"\((\w+\.ipynb)\)", (FOLDER / "README.md").read_text(encoding="utf-8"))
    assert linked
    assert linked == [path.name for path in NOTEBOOKS]
