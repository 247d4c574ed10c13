"""A JSON record and named tensors as a safetensors file, with checksums."""

import hashlib
import json
import os
import re
import stat
from collections.abc import Mapping
from typing import Any, BinaryIO

import safetensors.torch
import torch
from safetensors import SafetensorError
from torch import Tensor

from ..common.errors import InputError, LimitError
from ..common.settings import check_limit
from ..ir.steps.base import Record

_FORMAT, _VERSION = "qttcompile", 1
_HEADER_LIMIT = 100_000_000  # bytes; safetensors reads no more
_CURE = "Copy or save it again."


class FileError(InputError):
    """A file is cut off, damaged, foreign or too new."""


def damaged(path: str, cause: str) -> FileError:
    """The error for a file of ours that cannot be trusted."""
    return FileError(f"load: {path!r} is damaged: {cause}. {_CURE}")


def describe_tensor(tensor: Tensor) -> Record:
    """A tensor's entry in the record's table."""
    return {
        "dtype": str(tensor.dtype).removeprefix("torch."),
        "shape": list(tensor.shape),
        "parameter": isinstance(tensor, torch.nn.Parameter),
        "requires_grad": tensor.requires_grad,
    }


def pack(record: Record, tensors: Mapping[str, Tensor]) -> list[memoryview]:
    """The parts of the file for dense CPU `tensors`, which `record["tensors"]` describes."""
    real = {k: torch.view_as_real(t) if t.is_complex() else t for k, t in tensors.items()}
    content = _compact({**record, "data_sha256": _data_digest(real)})
    metadata = {
        "format": _FORMAT,
        "version": str(_VERSION),
        "content": content,
        "content_sha256": _text_digest(content),
    }
    # The metadata is added here because safetensors would write it in a random order.
    _check_length(len(content))
    data = memoryview(safetensors.torch.save(real))
    end = 8 + int.from_bytes(data[:8], "little")
    header = _compact({"__metadata__": metadata, **json.loads(bytes(data[8:end]))}).encode()
    header += b" " * (-len(header) % 8)
    _check_length(len(header))
    return [memoryview(len(header).to_bytes(8, "little") + header), data[end:]]


def _compact(record: Record) -> str:
    return json.dumps(record, separators=(",", ":"))


def _check_length(length: int) -> None:
    if length > _HEADER_LIMIT:
        raise LimitError(
            f"save: the header would pass the {_HEADER_LIMIT:,} bytes that safetensors allows. "
            "Compile and save the circuit in parts."
        )


def unpack(path: str) -> tuple[Record, dict[str, Tensor]]:
    """The record and the CPU tensors of a file. A malformed record may raise any error."""
    status = os.stat(path)
    if not stat.S_ISREG(status.st_mode):  # opening a pipe could wait for ever
        raise FileError(f"load: {path!r} is a folder, pipe or device. Give the name of a file.")
    with open(path, "rb") as file:
        size = os.fstat(file.fileno()).st_size
        header = _header(file, size, path)
        record = _record(header.pop("__metadata__", None), path)
        expected = file.tell() + max((e["data_offsets"][1] for e in header.values()), default=0)
        _check_whole(size, expected, path)
        check_limit("memory_limit", 2 * size, "load needs {} bytes")
        file.seek(0)
        try:
            real = safetensors.torch.load(file.read(size))
        except SafetensorError as error:
            raise damaged(path, f"safetensors cannot read it ({error})") from None
    if real.keys() != record["tensors"].keys() or _data_digest(real) != record["data_sha256"]:
        raise damaged(path, "its tensors do not match their checksum")
    tensors = {}
    for name, entry in record["tensors"].items():
        tensor = real.pop(name)
        tensor = torch.view_as_complex(tensor) if entry["dtype"].startswith("complex") else tensor
        if any(describe_tensor(tensor)[key] != entry[key] for key in ("dtype", "shape")):
            raise damaged(path, f"the tensor {name!r} has the wrong dtype or shape")
        tensors[name] = tensor.clone()  # into memory that torch has aligned, and can resize
    return record, tensors


def _header(file: BinaryIO, size: int, path: str) -> Record:
    start = file.read(9)
    length = int.from_bytes(start[:8], "little")
    if size < 9:
        raise FileError(f"load: {path!r} is empty or cut off: it has {size} bytes. {_CURE}")
    if start[8:] != b"{" or not 2 <= length <= _HEADER_LIMIT:
        raise _foreign(path, _guess(start))
    _check_whole(size, 8 + length, path)
    try:
        header: Record = json.loads((start[8:] + file.read(length - 1)).decode())
    except (ValueError, RecursionError):
        raise damaged(path, "its header is not JSON") from None
    return header


def _check_whole(size: int, expected: int, path: str) -> None:
    if size < expected:
        raise FileError(
            f"load: {path!r} is cut off: it has {size:,} bytes, but its header says at least "
            f"{expected:,}. {_CURE}"
        )


def _foreign(path: str, reason: str) -> FileError:
    return FileError(f"load: {path!r} was not written by qtt.save: {reason}.")


def _guess(start: bytes) -> str:
    kinds = {
        b"PK\x03\x04": "it is a zip archive, as from torch.save or numpy.savez",
        b"\x93NUMPY": "it is a NumPy array. Use State.from_dense(numpy.load(path))",
        b"\x89HDF": "it is HDF5. For trainsum's files, use qtt.interop.read_trainsum",
        b"version h": "it looks like a Git LFS pointer. Run git lfs pull",
    }
    found = (reason for magic, reason in kinds.items() if start.startswith(magic))
    return next(found, "it does not begin as a safetensors file does")


def _record(metadata: Any, path: str) -> Record:
    if not isinstance(metadata, dict) or metadata.get("format") != _FORMAT:
        raise _foreign(path, "it is a safetensors file without qttcompile's metadata")
    version = metadata["version"]
    if not re.fullmatch("[1-9][0-9]{0,8}", version):
        raise damaged(path, "its format version is not a positive integer")
    if int(version) > _VERSION:
        raise FileError(
            f"load: {path!r} has format version {version}, but this release reads only up to "
            f"{_VERSION}. Upgrade qttcompile."
        )
    if _text_digest(metadata["content"]) != metadata["content_sha256"]:
        raise damaged(path, "its header does not match its checksum")
    record: Record = json.loads(metadata["content"])
    return record


def _text_digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()


def _data_digest(tensors: Mapping[str, Tensor]) -> str:
    digest = hashlib.sha256()
    for name in sorted(tensors):
        digest.update(tensors[name].reshape(-1).view(torch.uint8).numpy().data)
    return digest.hexdigest()
