import torch

from qttcompile.backend.autograd import unmapped, version, viewed_leaf


def test_views_and_versions():
    leaf = torch.ones(3, requires_grad=True)
    assert viewed_leaf(leaf[1:]) is leaf and viewed_leaf((2 * leaf)[1:]) is None
    before = version(leaf)
    leaf.detach().add_(1)
    assert version(leaf) > before


def test_the_rows_of_a_vectorized_pass():
    def doubled(row):
        rows, join = unmapped(row)
        assert rows.shape == (3, 2)
        return join(2 * rows)

    table = torch.arange(6.0).reshape(2, 3)
    assert unmapped(table) is None
    assert torch.equal(torch.vmap(doubled, 1)(table), 2 * table.T)
