import torch

from qttcompile.backend.arrays import cache_tensors, read_all


def test_one_read_gives_each_tensor_its_shape():
    tensors = [torch.tensor(2.0), torch.empty(3, 0), torch.arange(6.0).view(2, 3).T]
    assert [array.tolist() for array in read_all(tensors)] == [t.tolist() for t in tensors]


def test_the_cache_keeps_only_tensors_with_values():
    make = cache_tensors(4)(lambda device: torch.ones(1, device=device))
    assert make("cpu") is make("cpu") and make("meta") is not make("meta")
