"""Runs the notebooks named, or all of them, and stores their new outputs."""

import os
import sys
import tempfile
from pathlib import Path

import nbformat
from ipykernel.kernelspec import write_kernel_spec
from nbclient import NotebookClient

with tempfile.TemporaryDirectory() as folder:
    # A kernel spec of our own, since an installed "python3" may name another interpreter.
    write_kernel_spec(Path(folder) / "kernels" / "tutorial")
    os.environ["JUPYTER_PATH"] = folder
    for path in sys.argv[1:] or sorted(Path(__file__).parent.glob("*.ipynb")):
        notebook = nbformat.read(path, as_version=4)
        metadata = nbformat.from_dict(notebook.metadata)  # a copy, since running adds to it
        NotebookClient(notebook, kernel_name="tutorial", record_timing=False).execute(cwd=folder)
        notebook.metadata = metadata
        nbformat.write(notebook, path)
