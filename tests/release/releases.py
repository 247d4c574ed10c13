"""The files that each release wrote."""

import json
import pickle
import runpy
from pathlib import Path

import numpy as np
import torch


class Release:
    def __init__(self, version):
        self.folder = Path(__file__).parents[1] / "data" / f"release-{version}"
        self.writer = runpy.run_path(str(self.folder / "write.py"))
        self.results = dict(np.load(self.folder / "results.npz"))
        self.signatures = json.loads((self.folder / "signatures.json").read_text())

    def open(self, how):
        """A fresh copy of its objects."""
        if how == "pickle":
            return pickle.loads((self.folder / "objects.pickle").read_bytes())
        return torch.load(self.folder / "objects.pt", weights_only=False)


RELEASES = {version: Release(version) for version in ("0.1", "0.2")}
