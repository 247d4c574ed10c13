"""Stand-ins on the CPU for hardware that the tests do not have."""

import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map_only

CPU, MPS = torch.device("cpu"), torch.device("mps", 0)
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
    return getattr(tensor.untyped_storage(), "remote", False)


def send(tensor):
    if tensor.dtype in DOUBLE:
        raise TypeError("Cannot convert a MPS Tensor to float64 dtype")
    tensor.untyped_storage().remote = True
    return tensor


class SingleDevice(TorchFunctionMode):
    """A device called `mps`, with the gaps and faults that versions of torch have had there.

    Its tensors are on the CPU, in storage that has been marked.
    """

    missing = ("linalg_qr", "geqrf", "orgqr", "linalg_eigh", "linalg_svd", "linalg_pinv")
    mixing = ("copy_", "__getitem__", "__setitem__", "_has_compatible_shallow_copy_type")

    def __torch_function__(self, func, types, args=(), kwargs=None):
        kwargs, name = dict(kwargs or {}), getattr(func, "__name__", "")
        if name in ("__get__", "__set__"):
            return self.attribute(func, *args)
        if name in ("to", "cpu"):
            return self.move(args[0], *args[1:], *["cpu"] * (name == "cpu"), **kwargs)
        if name in ("grad", "backward", "_parse_to", "device"):
            found = func(*args, **kwargs)
            for slope, given in zip(found, tree_leaves(args[1])) if name == "grad" else ():
                if slope is not None and slope.dtype not in DOUBLE and self.holds(given, args[0]):
                    send(slope)
            return found
        tensors = [t for t in tree_leaves((args, kwargs)) if isinstance(t, torch.Tensor)]
        remote = any(map(is_remote, tensors))
        if remote:
            self.check(name, tensors, kwargs)
        if name in self.mixing:
            remote = is_remote(args[0])
        if kwargs.get("device") is not None:
            remote = torch.device(kwargs["device"]).type == "mps"
            kwargs["device"] = CPU if remote else kwargs["device"]
        found = func(*args, **kwargs)
        for tensor in tree_leaves(found) if remote else ():
            if isinstance(tensor, torch.Tensor):
                send(tensor)
        return found

    def holds(self, given, outputs):
        return is_remote(given if isinstance(given, torch.Tensor) else tree_leaves(outputs)[0])

    def check(self, name, tensors, kwargs):
        if name in self.missing or (name == "linalg_vector_norm" and tensors[0].is_complex()):
            raise NotImplementedError(f"{name} is not implemented for the MPS device")
        if name == "__array__" or (name == "numpy" and not kwargs.get("force")):
            raise TypeError("can't convert mps:0 device type tensor to numpy")
        if name not in self.mixing and any(t.ndim and not is_remote(t) for t in tensors):
            raise RuntimeError(f"{name}: expected all tensors to be on the same device")

    def attribute(self, func, tensor, *value):
        name = getattr(func.__self__, "__name__", "")
        found = func(tensor, *value)
        if not is_remote(tensor):
            return found
        if isinstance(found, torch.Tensor):
            return send(found)
        return {"device": MPS, "is_cpu": False, "is_mps": True}.get(name, found)

    def move(self, tensor, *args, copy=False, **kwargs):
        device, dtype, *_ = torch._C._nn._parse_to(*args, **kwargs)
        if args and isinstance(args[0], torch.Tensor) and is_remote(args[0]):
            device = MPS
        remote = is_remote(tensor) if device is None else device.type == "mps"
        moves = remote != is_remote(tensor)
        found = tensor.to(CPU if remote else device, dtype, copy=copy or moves)
        if moves and not remote and found.dtype in DOUBLE:
            return 0 * found
        return send(found) if remote else found
