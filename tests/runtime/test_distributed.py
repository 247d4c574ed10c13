"""One torchrun launch runs this file as two gloo processes; the tests read what each one saw."""

import os
import pickle
import subprocess
import sys
import warnings
from datetime import timedelta
from pathlib import Path

import numpy as np
import pytest
import torch
import torch.distributed as dist

import qttcompile as qtt
from qttcompile.runtime.distributed import run

x = qtt.Axis("x", 60)
CIRCUIT = qtt.Circuit(qtt.Shift("x", 7), qtt.Cumsum("x"), qtt.Slice(x=slice(3, 50)))
KERNEL = [0.5, -1.0, 2.0]


def expected(members):
    return np.roll(members, 7, -1).cumsum(-1)[..., 3:50]


def arrays(count, dtype=np.float64):
    """The first half are constants and the rest noise, so the two shards' ranks differ."""
    real, imaginary = np.random.default_rng(count).standard_normal((2, count, x.size))
    members = real + 1j * imaginary if np.dtype(dtype).kind == "c" else real
    members[: count // 2] = members[: count // 2, :1]
    return members.astype(dtype)


def states(members):
    return qtt.State.stack([qtt.State.from_dense(member, x) for member in members])


def trainable():
    kernel = torch.nn.Parameter(torch.tensor(KERNEL, dtype=torch.float64))
    circuit = qtt.Circuit(qtt.Convolve("x", kernel, "circular"), qtt.Shift("x", 2))
    return qtt.compile(circuit, x), kernel


def train(module, kernel, members):
    """The gradient at each of two steps of descent."""
    optimiser, gradients = torch.optim.SGD(module.parameters(), lr=1e-3), []
    for _ in range(2):
        optimiser.zero_grad()
        module(states(members), tol=0).norm().square().mean().backward()
        gradients.append(kernel.grad.numpy().copy())
        optimiser.step()
    return np.array(gradients)


def spectral():
    kernel = trainable()[1]
    return qtt.compile(qtt.Circuit(qtt.Convolve("x", kernel), qtt.Fourier("x")), x), kernel


def two_calls(module, kernel, members):
    """The gradient after two calls ahead of one backward."""
    first, second = (module(states(part)).norm().square().mean() for part in (members, 2 * members))
    (first + second).backward()
    return kernel.grad.numpy()


BATCHES = {
    "even": (4, np.float64),
    "uneven": (5, np.float64),
    "fewer members than ranks": (1, np.float64),
    "complex": (3, np.complex128),
    "single complex": (3, np.complex64),
}


def worker(folder):
    rank, seen, program = int(os.environ["RANK"]), {}, qtt.compile(CIRCUIT, x)

    def record(name, *arguments, action="always", **options):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter(action, qtt.AccuracyWarning)
            try:
                seen[name] = run(*arguments, **options)
            except Exception as error:
                seen[name] = error
        seen[name, "warnings"] = [(w.category, str(w.message)) for w in caught]

    record("no group", program, arrays(2))
    dist.init_process_group("gloo", timeout=timedelta(seconds=60))
    spoilt = arrays(4)
    spoilt[3, 0] = np.nan
    record("a rank raises", program, spoilt)
    record("bad argument", program if rank else None, arrays(2))
    record("other size", program, arrays(2 + rank))
    record("other values", program, arrays(2) + rank)
    record("other kind", program, states(arrays(2)) if rank else arrays(2))
    record("gradient", trainable()[0].requires_grad_(bool(rank)), arrays(2))
    record("capped", program, states(arrays(4)), tol=1e-8, max_rank=3)
    record("strict", program, states(arrays(4)), tol=1e-8, max_rank=3, action="error")
    record("fixed rank", program, states(arrays(4)), tol=0, max_rank=3)
    record("subgroup", program, arrays(3), group=dist.new_group([1]))
    record("two batch dimensions", program, arrays(6).reshape(3, 2, -1))
    program.register_forward_pre_hook(lambda _, given: shares.append(given[0].shape[0]))
    for name, batch in BATCHES.items():
        seen[name, "shares"] = shares = []
        record((name, "state"), program, states(arrays(*batch)))
        record((name, "dense"), program, arrays(*batch))
    module, kernel = trainable()
    module = torch.nn.parallel.DistributedDataParallel(module)
    seen["training"] = train(module, kernel, arrays(4)[2 * rank : 2 * rank + 2])
    module, kernel = spectral()
    module = torch.nn.parallel.DistributedDataParallel(module, find_unused_parameters=True)
    seen["two calls"] = two_calls(module, kernel, arrays(4)[2 * rank : 2 * rank + 2])
    (folder / f"{rank}.pickle").write_bytes(pickle.dumps(seen))
    dist.barrier()
    dist.destroy_process_group()


@pytest.fixture(scope="module")
def ranks(tmp_path_factory):
    folder = tmp_path_factory.mktemp("ranks")
    loopback = "lo0" if sys.platform == "darwin" else "lo"
    environment = {**os.environ, "OMP_NUM_THREADS": "1", "GLOO_SOCKET_IFNAME": loopback}
    torchrun = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node=2"]
    meeting = ["--rdzv-backend=c10d", "--rdzv-endpoint=127.0.0.1:0", "--local-addr=127.0.0.1"]
    command = [*torchrun, *meeting, __file__, str(folder)]
    done = subprocess.run(command, capture_output=True, text=True, env=environment, timeout=300)
    assert done.returncode == 0, done.stderr
    return [pickle.loads((folder / f"{rank}.pickle").read_bytes()) for rank in range(2)]


def distance(found, wanted):
    dense = (found.to_dense() if isinstance(found, qtt.State) else found).numpy()
    assert dense.shape == wanted.shape and dense.dtype == wanted.dtype
    return (np.linalg.norm(dense - wanted, axis=-1) / np.linalg.norm(wanted, axis=-1)).max()


@pytest.mark.parametrize("kind", ["state", "dense"])
@pytest.mark.parametrize("name", BATCHES)
def test_every_rank_gets_the_whole_result_in_order(ranks, name, kind):
    wanted = expected(arrays(*BATCHES[name]))
    for seen in ranks:
        assert isinstance(seen[name, kind], qtt.State if kind == "state" else torch.Tensor)
        assert distance(seen[name, kind], wanted) < (2e-5 if "single" in name else 1e-10)


def test_each_rank_runs_only_its_share(ranks):
    assert [seen["uneven", "shares"] for seen in ranks] == [[2, 2], [3, 3]]


def test_a_dense_batch_may_have_several_dimensions(ranks):
    for seen in ranks:
        assert distance(seen["two batch dimensions"], expected(arrays(6)).reshape(3, 2, -1)) < 1e-12


def test_a_rank_that_raises_makes_every_rank_raise(ranks):
    first, second = (seen["a rank raises"] for seen in ranks)
    assert isinstance(first, qtt.QTTError) and f"rank 1 raised InputError: {second}" in str(first)
    assert isinstance(second, ValueError) and "NaN" in str(second)


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("no group", "init_process_group"),
        ("bad argument", "expected a Program"),
        ("other size", "(2, 60) on rank 0 and (3, 60) on rank 1"),
        ("other values", "first member's norm"),
        ("other kind", "Tensor on rank 0 and State on rank 1"),
        ("gradient", "gradients do not cross processes"),
    ],
)
def test_misuse_is_an_error_on_every_rank(ranks, name, message):
    for seen in ranks:
        assert isinstance(seen[name], qtt.QTTError) and message in str(seen[name])


def test_one_shard_s_warning_and_error_reach_every_rank(ranks):
    for seen in ranks:
        ((category, message),) = seen["capped", "warnings"]
        assert category is qtt.AccuracyWarning and "max_rank=3" in message
        assert isinstance(seen["strict"], qtt.AccuracyWarning)
        assert not seen["fixed rank", "warnings"]
        for result in (seen["capped"], seen["fixed rank"]):
            assert max(result.ranks) == 3
            assert 0.5 < result.error / distance(result, expected(arrays(4))) < 2


def test_a_subgroup_is_for_its_members(ranks):
    assert "not in `group`" in str(ranks[0]["subgroup"])
    assert distance(ranks[1]["subgroup"], expected(arrays(3))) < 1e-12


def test_data_parallel_training_has_the_gradients_of_one_process(ranks):
    members, alone = arrays(4), train(*trainable(), arrays(4))
    moved = np.stack([np.roll(members, m - 1, -1) for m in range(3)]).reshape(3, -1)
    np.testing.assert_allclose(alone[0], 2 * moved @ moved.T @ KERNEL / len(members), rtol=1e-10)
    assert not np.allclose(alone[0], alone[1])
    for seen in ranks:
        np.testing.assert_allclose(seen["training"], alone, rtol=1e-10)


def test_data_parallel_takes_complex_constants_two_calls_and_a_search_for_unused_parameters(ranks):
    for seen in ranks:
        np.testing.assert_allclose(seen["two calls"], two_calls(*spectral(), arrays(4)), rtol=1e-8)


def test_without_a_group_it_runs_here():
    program = qtt.compile(CIRCUIT, x)
    assert distance(run(program, states(arrays(3))), expected(arrays(3))) < 1e-10
    assert distance(run(program, arrays(3).tolist()), expected(arrays(3))) < 1e-10


def test_gradients_are_refused_without_a_group_too():
    program, members = trainable()[0], arrays(2)
    with pytest.raises(qtt.QTTError, match="no_grad"):
        run(program, members)
    with pytest.raises(qtt.QTTError, match="no_grad"):
        run(qtt.compile(CIRCUIT, x), torch.tensor(members, requires_grad=True))
    with torch.no_grad():
        wanted = sum(c * np.roll(members, m + 1, -1) for m, c in enumerate(KERNEL))
        assert distance(run(program, members), wanted) < 1e-12


@pytest.mark.parametrize("batch", [qtt.State.full(x, 1), np.ones(60), np.ones((0, 60))])
def test_what_is_no_batch_is_refused(batch):
    with pytest.raises(qtt.QTTError, match="State.stack"):
        run(qtt.compile(CIRCUIT, x), batch)


if __name__ == "__main__":
    worker(Path(sys.argv[1]))
