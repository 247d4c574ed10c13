import pytest
import torch

from qttcompile.tt.apply.contraction import ProductSite


@pytest.mark.parametrize("members", [(), (2,), (70,)])
@pytest.mark.parametrize("kind", ["idle", "shared", "one each"])
def test_a_site_acts_as_the_formed_product_does(rng, members, kind):
    def random(*shape):
        return torch.from_numpy(rng.standard_normal(shape))

    op = random(*members * (kind == "one each"), 2, 3, 2, 4)
    op = torch.eye(2).double()[None, :, :, None] if kind == "idle" else op
    core = random(*members, 5, 2, 6)
    site = ProductSite([None if kind == "idle" else op], 0, core)
    formed = torch.einsum("...aoib,...lir->...alobr", op, core).reshape(*members, site.before, -1)
    left, right = random(*members, 7, site.before), random(*members, 7, site.out * site.after)
    forward = site.through_operator(site.through_state(left))
    torch.testing.assert_close(forward.reshape(right.shape), left @ formed)
    back = site.back_through_state(site.back_through_operator(right))
    torch.testing.assert_close(back, right @ formed.mT)
