"""trainsum's elementwise map, run by its own interpreter. It prints one line of JSON."""

import json
import sys

import numpy as np

from .functions import FUNCTIONS
from .timing import timed


def main(name: str, cores: list, tol: float) -> list:
    """A label, the time and the result's cores, for each cap on its ranks."""
    from trainsum.numpy import trainsum as ts

    shape = ts.trainshape(ts.dimension([2] * len(cores)))
    train, found = ts.tensortrain(shape, list(map(np.array, cores))), []
    for rank in (16, 32, 64):
        with ts.cross(max_rank=rank, eps=tol):
            seconds, result = timed(lambda: train.transform(FUNCTIONS[name]))
        found.append([f"trainsum, rank {rank}", seconds, [c.tolist() for c in result.cores]])
        if seconds > 1:  # the next would take longer still
            break
    return found


if __name__ == "__main__":
    print(json.dumps(main(*json.load(sys.stdin))))
