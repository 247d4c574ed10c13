import torch

from qttcompile.backend.engine import host_arrays


def test_only_plain_tensors_on_the_host_are_given_to_the_compiled_engine():
    trained = torch.ones(1, requires_grad=True)
    assert host_arrays([None, torch.tensor([1j]).conj()]) == [None, [-1j]]
    assert host_arrays([trained]) is host_arrays([torch.ones(1, device="meta")]) is None
    with torch.no_grad():
        assert host_arrays([trained]) == [[1]]
