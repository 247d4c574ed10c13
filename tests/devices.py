"""Stand-ins on the CPU for hardware that the tests do not have."""

from collections import Counter

import numpy as np
import scipy.signal
import torch
from torch._subclasses.fake_tensor import FakeTensor, FakeTensorMode
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map_only

import qttcompile as qtt
from tests.reference import MAKERS

CPU, MPS = torch.device("cpu"), torch.device("mps", 0)
# The package caches constants by device, so each stand-in has a number that no other test uses.
FAKE, POSED = torch.device("cuda", 101), torch.device("cuda", 102)
META = torch.device("meta")
DOUBLE = (torch.float64, torch.complex128)


def allows_tf32():
    if hasattr(torch.backends, "fp32_precision"):
        return torch.backends.cuda.matmul.fp32_precision == "tf32"
    return torch.backends.cuda.matmul.allow_tf32


class TF32(TorchDispatchMode):
    """While torch's setting allows it, float32 products keep 10 bits of each factor, as on CUDA."""

    rounded = 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        name = func.overloadpacket.__name__
        if name in ("mm", "bmm", "mv", "addmm", "baddbmm", "matmul") and allows_tf32():
            args = tree_map_only(torch.Tensor, self.chop, args)
        return func(*args, **(kwargs or {}))

    def chop(self, tensor):
        if tensor.dtype == torch.complex64:
            parts = torch.view_as_real(tensor.resolve_conj().contiguous())
            return torch.view_as_complex(self.chop(parts))
        if tensor.dtype != torch.float32:
            return tensor
        self.rounded += 1
        return (tensor.contiguous().view(torch.int32) & -(2**13)).view(torch.float32)


def is_remote(tensor):
    plain = torch._C._functorch.unwrap_if_dead(tensor)  # a constant first made under torch.func
    return getattr(plain.untyped_storage(), "remote", False)


def tensors_in(*values):
    return [leaf for leaf in tree_leaves(values) if isinstance(leaf, torch.Tensor)]


class MarkedDevice(TorchFunctionMode):
    """A device whose tensors are on the CPU, in storage that has been marked.

    It lists the calls that wait for it in `reads`, and those that copy to it in `uploads`.
    A backward pass runs as on the CPU, and only its results are marked.
    """

    device, lacks = None, ()
    mixing = ("copy_", "__getitem__", "__setitem__", "_has_compatible_shallow_copy_type")
    copying = ("tensor", "as_tensor", "asarray", "new_tensor")
    waiting = (
        *("item", "tolist", "numpy", "__bool__", "__int__", "__float__", "__complex__"),
        *("__index__", "equal", "allclose", "nonzero", "masked_select", "unique"),
        *("linalg_svd", "linalg_svdvals", "linalg_eigh", "linalg_eigvalsh", "linalg_pinv"),
        *("linalg_cholesky", "linalg_inv", "linalg_solve"),  # these all check a status
    )

    def __init__(self):
        super().__init__()
        self.reads, self.uploads = [], []

    def __torch_function__(self, func, types, args=(), kwargs=None):
        kwargs, name = dict(kwargs or {}), getattr(func, "__name__", "")
        if name in ("__get__", "__set__"):
            return self.attribute(func, *args)
        if name in ("to", "cpu"):
            return self.move(args[0], *args[1:], *["cpu"] * (name == "cpu"), **kwargs)
        if name in ("grad", "backward", "_parse_to", "device"):
            found = func(*args, **kwargs)
            for slope, given in zip(found, tree_leaves(args[1])) if name == "grad" else ():
                fits = slope is not None and slope.dtype not in self.lacks
                if fits and self.holds(given, args[0]):
                    self.send(slope)
            return found
        if name in ("as_tensor", "asarray") and isinstance(args[0], torch.Tensor):
            return self.move(args[0], device=kwargs.get("device"), dtype=kwargs.get("dtype"))
        tensors = tensors_in(args, kwargs)
        remote = any(map(is_remote, tensors))
        if remote:
            self.check(name, tensors, kwargs)
            self.note(name, args, tensors)
        if name in self.mixing:
            remote = is_remote(args[0])
        if kwargs.get("device") is not None:
            remote = self.is_named(torch.device(kwargs["device"]))
            kwargs["device"] = CPU if remote else kwargs["device"]
        if remote and name in self.copying:
            self.uploads.append(name)
        if remote and name == "linalg_svd":
            kwargs.pop("driver", None)
        found = func(*args, **kwargs)
        for tensor in tensors_in(found) if remote else ():
            self.send(tensor)
        return found

    def is_named(self, device):
        if device.type == self.device.type and (device.index or 0) != self.device.index:
            raise RuntimeError(f"{device} is not {self.device}")
        return device.type == self.device.type

    def send(self, tensor):
        if tensor.dtype in self.lacks:
            raise TypeError(f"Cannot convert a {self.device.type} Tensor to float64 dtype")
        tensor.untyped_storage().remote = True
        return tensor

    def holds(self, given, outputs):
        return is_remote(given if isinstance(given, torch.Tensor) else tree_leaves(outputs)[0])

    def check(self, name, tensors, kwargs):
        if name == "__array__" or (name == "numpy" and not kwargs.get("force")):
            raise TypeError(f"can't convert {self.device} device type tensor to numpy")
        mixes = name in self.mixing and (name != "__getitem__" or is_remote(tensors[0]))
        if not mixes and any(t.ndim and not is_remote(t) for t in tensors):
            raise RuntimeError(f"{name}: expected all tensors to be on the same device")

    def note(self, name, args, tensors):
        if name in self.waiting:
            self.reads.append(name)
        if name not in self.mixing[:3]:
            return
        keys = () if name == "copy_" else args[1] if isinstance(args[1], tuple) else args[1:2]
        if not is_remote(args[0]) or any(key.dtype == torch.bool for key in tensors_in(keys)):
            self.reads.append(name)
        listed = any(isinstance(key, list) or getattr(key, "ndim", 0) for key in keys)
        if listed and not tensors_in(keys) or any(t.ndim and not is_remote(t) for t in tensors[1:]):
            self.uploads.append(name)

    def attribute(self, func, tensor, *value):
        name = getattr(func.__self__, "__name__", "")
        found = func(tensor, *value)
        if not is_remote(tensor):
            return found
        if isinstance(found, torch.Tensor):
            return self.send(found)
        posed = {"device": self.device, "is_cpu": False, f"is_{self.device.type}": True}
        return posed.get(name, found)

    def move(self, tensor, *args, copy=False, **kwargs):
        device, dtype, *_ = torch._C._nn._parse_to(*args, **kwargs)
        if args and isinstance(args[0], torch.Tensor) and is_remote(args[0]):
            device = self.device
        remote = is_remote(tensor) if device is None else self.is_named(device)
        moves = remote != is_remote(tensor)
        if moves and tensor.numel():
            (self.uploads if remote else self.reads).append("to")
        found = tensor.to(CPU if remote else device, dtype, copy=copy or moves)
        if moves and not remote and found.dtype in self.lacks:
            return 0 * found
        return self.send(found) if remote else found


class SingleDevice(MarkedDevice):
    """A device called `mps`, with the gaps and faults that versions of torch have had there."""

    device, lacks = MPS, DOUBLE
    missing = ("linalg_qr", "geqrf", "orgqr", "linalg_eigh", "linalg_svd", "linalg_pinv")

    def check(self, name, tensors, kwargs):
        if name in self.missing or (name == "linalg_vector_norm" and tensors[0].is_complex()):
            raise NotImplementedError(f"{name} is not implemented for the MPS device")
        super().check(name, tensors, kwargs)


class PosedCuda(MarkedDevice):
    """A device called `cuda`, with values, float64 and every decomposition."""

    device = POSED


class FakeCuda(TorchFunctionMode):
    """A `cuda` device of torch's fake tensors, which have no values and refuse to mix devices.

    Tensors on the host stay real, as they do beside a GPU. A build without CUDA lacks the device
    guard that a few methods ask for, so for those the tensors pass as being on `meta`.
    """

    device = FAKE
    guarded = ("__getitem__", "__setitem__", "contiguous", "copy_", "__invert__")

    def __init__(self):
        super().__init__()
        self.mode = FakeTensorMode(allow_non_fake_inputs=True)

    def __torch_function__(self, func, types, args=(), kwargs=None):
        kwargs, name = dict(kwargs or {}), getattr(func, "__name__", "")
        if name in ("to", "cpu"):
            return self.move(args[0], *args[1:], *["cpu"] * (name == "cpu"), **kwargs)
        if name in ("_parse_to", "device"):
            return func(*args, **kwargs)
        if name in ("as_tensor", "asarray") and isinstance(args[0], torch.Tensor):
            return self.move(args[0], device=kwargs.get("device"), dtype=kwargs.get("dtype"))
        if name == "new_tensor" and isinstance(args[0], FakeTensor):
            return self.move(torch.tensor(args[1], dtype=kwargs.get("dtype", args[0].dtype)), FAKE)
        if kwargs.get("device") is not None and torch.device(kwargs["device"]).type == "cuda":
            return self.move(func(*args, **kwargs | {"device": META}), kwargs["device"])
        if name in self.guarded and isinstance(args[0], FakeTensor):
            return self.unguarded(func, args, kwargs)
        if name == "where" and isinstance(args[0], FakeTensor):
            with self.mode:  # it makes tensors of numbers
                return func(*args, **kwargs)
        return func(*args, **kwargs)

    def unguarded(self, func, args, kwargs):
        """These methods also take indices and sources from the host."""
        device = args[0].device
        args = tree_map_only(torch.Tensor, lambda t: self.move(t, device), args)
        try:
            for tensor in tensors_in(args):
                tensor.fake_device = META
            found = func(*args, **kwargs)
        finally:
            for tensor in tensors_in(args):
                tensor.fake_device = device
        for tensor in tensors_in(found):
            tensor.fake_device = device
        return found

    def move(self, tensor, *args, copy=False, **kwargs):
        device, dtype, *_ = torch._C._nn._parse_to(*args, **kwargs)
        device, dtype = device or tensor.device, dtype or tensor.dtype
        if not isinstance(tensor, FakeTensor):
            if device.type != "cuda":
                return tensor.to(device, dtype, copy=copy)
            return FakeTensor(self.mode, tensor.detach().to(META, dtype), device)
        if device.type == "cpu":
            raise RuntimeError("a tensor without values was copied to the host")
        if (device, dtype, copy) == (tensor.device, tensor.dtype, False):
            return tensor
        return torch.ops.aten._to_copy.default(tensor, dtype=dtype, device=device)


class Operations(TorchDispatchMode):
    """Counts torch's operations by name, views aside. Each is about one kernel on a GPU."""

    def __init__(self):
        super().__init__()
        self.names = Counter()

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        with self:  # in inference mode, composite operations arrive whole
            found = func.decompose(*args, **(kwargs or {}))
        if found is not NotImplemented:
            return found
        name = func.overloadpacket.__name__
        if not func.is_view and name != "_unsafe_view":
            self.names[name] += 1
        return func(*args, **(kwargs or {}))


def recursive_filter(rng, axes):
    b, a = [1, 0.3], [1, -0.5]
    return qtt.Filter("x", b, a), lambda values: scipy.signal.lfilter(b, a, values, 0)


def fftshift(rng, axes):
    return qtt.FFTShift(["x", "y"]), np.fft.fftshift


EVERY_MAKER = (*MAKERS, recursive_filter, fftshift)


def one_gate(maker):
    """A gate that changes an array into one with axes, its meaning, and a short layout for it."""
    layout = qtt.Layout.interleaved(qtt.Axis("x", 4), qtt.Axis("y", 6))
    rng, axes = np.random.default_rng(0), {axis.name: axis for axis in layout.axes}
    a = rng.standard_normal(layout.shape)
    while True:
        if found := maker(rng, axes):
            b = found[1](a)
            if b.size > 1 and b.any() and (maker.__name__ == "reorder" or not np.array_equal(a, b)):
                return *found, layout
