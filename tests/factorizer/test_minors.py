import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import qttcompile as qtt
from qttcompile.factorizer import factorizer
from qttcompile.factorizer.formula import Bound
from qttcompile.factorizer.minors import rank_at_least

i, j = qtt.indices("i j")


def lower_bound(predicate, layout, bond, size):
    bound = Bound(predicate & factorizer.in_range(layout.axes), {a.name: a for a in layout.axes})
    parts = layout.sites[: bond + 1], layout.sites[bond + 1 :]
    return rank_at_least(bound, *[[d for site in part for d in site] for part in parts], size)


@settings(max_examples=100)
@given(data=st.data())
def test_it_never_passes_the_true_rank(cases, data):
    case = data.draw(cases())
    for bond, rank in enumerate(case.ranks(case.layout)):
        assert lower_bound(case.predicate, case.layout, bond, 32) <= rank


@pytest.mark.parametrize("size", [2**20, 10**30 + 57])
def test_it_finds_the_rank_of_two_moduli(size):
    layout = qtt.Layout.serial(qtt.Axis("i", size))
    predicate, middle = (i % 7 == 2) & (i % 5 < 2), len(layout.sites) // 2
    assert (
        35
        <= lower_bound(predicate, layout, middle, 256)
        <= max(qtt.factorize(predicate, layout).ranks)
    )


def test_several_moduli_are_refused_before_any_elimination(monkeypatch):
    monkeypatch.delattr(factorizer, "basis_of")
    predicate = ((i + 13 * j) % 11 != 2) | ((5 * i + 12 * j) % 101 == i % 5)
    with pytest.raises(qtt.LimitError, match="past the limit"):
        qtt.factorize(predicate, qtt.Layout.serial(qtt.Axis("i", 2**20), qtt.Axis("j", 2**20)))


def test_it_finds_the_rank_where_few_points_solve_the_congruences():
    layout = qtt.Layout.interleaved(qtt.Axis("i", 2**30), qtt.Axis("j", 2**30))
    predicate = ((i + j) % 97 == 1) & ((i + 3 * j) % 101 == 2) & (i < j)
    assert lower_bound(predicate, layout, 29, 256) > 200
