from typing import Any

import numpy as np
from numpy.typing import NDArray

class OverLimit(Exception): ...

class Train:
    kind: int
    sites: int
    exponent: int
    log_norm: float
    tilt: float
    peak: float
    lossy: bool
    ranks: list[int]
    dims: list[int]
    @staticmethod
    def from_arrays(arrays: list[NDArray[Any]], dtype: np.dtype[Any]) -> Train: ...
    def scaled(self, exponent: int) -> Train: ...
    def add_to(self, arrays: list[NDArray[Any]], member: int) -> None: ...

class Operator:
    widest: int
    @staticmethod
    def from_arrays(
        arrays: list[NDArray[Any] | None], dtype: np.dtype[Any], exponent: int = 0, blur: float = 0
    ) -> Operator: ...
    @staticmethod
    def diagonal(train: Train) -> Operator: ...

class Sweep:
    def __init__(self, train: Train, memory_limit: float) -> None: ...
    def multiply(
        self,
        op: Operator,
        allowed: float,
        cap: int,
        spare: int,
        width: int,
        cancelled: float,
        local: bool,
    ) -> tuple[float, bool, float, float]: ...
    def truncate(
        self, tol: float, cap: int, slow_decay: float, coarse: bool
    ) -> tuple[Train, float, float]: ...

def normalize(train: Train) -> Train: ...
def norm(train: Train) -> tuple[float, int]: ...
def inner(first: Train, second: Train) -> tuple[complex, int]: ...
def direct_sum(trains: list[Train], memory_limit: float) -> Train: ...
def deparallelise(matrix: NDArray[Any], tol: float) -> tuple[NDArray[Any], NDArray[Any]]: ...
def independent(matrix: NDArray[Any], tol: float) -> tuple[NDArray[Any], NDArray[Any]]: ...
def operator_norm(cores: Train, inputs: list[int]) -> tuple[float, float]: ...
