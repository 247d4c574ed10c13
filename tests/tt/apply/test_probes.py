import pytest
import torch

from qttcompile.tt.apply.contraction import sites_of
from qttcompile.tt.apply.fixed import FixedOperator
from qttcompile.tt.apply.probes import draw_probes


def test_a_product_state_keeps_its_norm_however_long_the_train(rng):
    cores = [torch.from_numpy(rng.standard_normal((1, 3, 1))) for _ in range(300)]
    sites = sites_of([None] * 300, [core / core.norm() for core in cores])
    probes, _ = draw_probes(sites, 8, 8, rescale=False)
    assert float(probes[0].norm()) == pytest.approx(float(probes[-1].norm()))


def test_an_operator_that_is_kept_gives_the_same_probes(rng):
    bonds = [(1, 3), (3, 3), (3, 1)]
    operator = [torch.from_numpy(rng.standard_normal((a, 3, 2, b))) for a, b in bonds]
    cores = [torch.from_numpy(rng.standard_normal((a, 2, b))) for a, b in bonds]
    kinds = operator, FixedOperator(operator)
    torch.testing.assert_close(*[draw_probes(sites_of(op, cores), 9, 8, True) for op in kinds])
