"""A PyTorch compiler for operators on quantics tensor trains."""

from . import interop, linalg, testing
from .axes.axis import Axis
from .axes.layout import Layout
from .backend.config import show_config
from .common.compat import alias_modules as _alias_modules
from .common.errors import AccuracyWarning, LayoutError, LimitError, QTTError
from .common.settings import settings
from .common.version import __version__ as __version__
from .compiler.export import to_graph
from .drawing.draw import draw
from .factorizer.predicate import Predicate, indices
from .gates.affine import Affine, Flip, Shift
from .gates.convolve import Convolve
from .gates.derivative import Derivative
from .gates.fftshift import FFTShift
from .gates.filter import Filter
from .gates.fourier import Fourier
from .gates.gate import Circuit, Gate
from .gates.general import Matrix, Multiply, Operator
from .gates.predicates import Controlled, Mask, Relation
from .gates.relabel import Reorder, Swap, Transpose
from .gates.resample import Cumsum, Pad, Repeat, Sum, Upsample
from .gates.wavelet import Wavelet
from .gates.windows import Assign, Slice
from .runtime import distributed
from .runtime.calls import register_operators as _register_operators
from .runtime.entry import compile, run
from .runtime.program import Program
from .storage.files import load, save
from .trains.adapters.pytree import register_state as _register_state
from .trains.arithmetic.einsum import einsum
from .trains.arithmetic.elementwise import elementwise
from .trains.arithmetic.products import multiply
from .trains.creation.factorize import factorize
from .trains.mpo import MPO
from .trains.shaping.concatenate import concatenate
from .trains.state import State
from .trains.trainable import TrainableState

_alias_modules()
_register_operators()
_register_state()

__all__ = [
    "MPO",
    "AccuracyWarning",
    "Affine",
    "Assign",
    "Axis",
    "Circuit",
    "Controlled",
    "Convolve",
    "Cumsum",
    "Derivative",
    "FFTShift",
    "Filter",
    "Flip",
    "Fourier",
    "Gate",
    "Layout",
    "LayoutError",
    "LimitError",
    "Mask",
    "Matrix",
    "Multiply",
    "Operator",
    "Pad",
    "Predicate",
    "Program",
    "QTTError",
    "Relation",
    "Reorder",
    "Repeat",
    "Shift",
    "Slice",
    "State",
    "Sum",
    "Swap",
    "TrainableState",
    "Transpose",
    "Upsample",
    "Wavelet",
    "compile",
    "concatenate",
    "distributed",
    "draw",
    "einsum",
    "elementwise",
    "factorize",
    "indices",
    "interop",
    "linalg",
    "load",
    "multiply",
    "run",
    "save",
    "settings",
    "show_config",
    "testing",
    "to_graph",
]
