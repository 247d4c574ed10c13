import json
import re
from functools import reduce

import numpy as np
import pytest
import pywt
import torch
from scipy.ndimage import convolve1d

import qttcompile as qtt
from benchmarks import exact, peers, publish, states, workloads
from benchmarks.__main__ import ROOT, SECTIONS, main, parse
from benchmarks.dense import in_place
from benchmarks.results import Table
from benchmarks.scaling import peak_bytes
from benchmarks.timing import clear_caches
from qttcompile.ir import relation

SITES = 11


def dense(cores):
    return reduce(lambda a, b: np.tensordot(a, b, 1), cores).ravel()


def distance(found, truth):
    return np.linalg.norm(found - truth) / np.linalg.norm(truth)


@pytest.mark.filterwarnings("ignore:Level value")
def test_the_exact_result_is_that_of_scipy_and_pywavelets():
    state = states.flat(6, SITES)
    array = dense(state)
    for _ in range(16):
        array = convolve1d(array, [0.25, 0.5, 0.25], mode="wrap")
    expected = in_place(pywt.wavedec(np.roll(array, 12345), "db4", "periodization", level=8))
    found = exact.product(workloads.pipeline(SITES).fused(), state)
    assert distance(exact.dense(found), expected) < 1e-12


@pytest.mark.parametrize("size", [1, 1e-6, 1e-12])
def test_the_error_is_that_of_the_dense_arrays(size):
    truth, other = states.flat(5, SITES), states.flat(3, SITES, seed=1)
    near = exact.added([truth, [size * other[0], *other[1:]]])
    expected = size * np.linalg.norm(dense(other)) / np.linalg.norm(dense(truth))
    assert exact.error(near, exact.canonical(truth)) == pytest.approx(expected, rel=1e-3, abs=0)


def test_rounding_meets_its_tolerance_and_its_cap():
    state = states.graded(16, SITES)
    truth = exact.canonical(state)
    short = exact.rounded(truth, 1e-3)
    assert exact.error(short, truth) == pytest.approx(distance(dense(short), dense(state)))
    assert 1e-5 < exact.error(short, truth) < 1e-3
    assert exact.rank(exact.rounded(truth, 0, 3)) == 3


def test_real_states_hold_the_samples():
    assert distance(dense(states.real("ecg")), pywt.data.ecg()) < 1e-13


def test_peers_get_gates_of_no_higher_rank_than_ours():
    x = workloads.axis()
    for level, cores in enumerate(workloads.wavelet().gates, 1):
        gate = qtt.Wavelet("x", "db4", level) @ qtt.Wavelet("x", "db4", level - 1).inverse()
        ours = qtt.compile(gate, x).to_mpo().ranks
        assert all(core.shape[-1] <= rank for core, rank in zip(cores, ours))


def test_peers_are_called_so_that_they_meet_the_tolerance():
    state, operator = states.graded(8, SITES), workloads.convolution(SITES).fused()
    truth = exact.product(operator, state)
    request = peers.Request(1e-4, None, exact.rank(exact.rounded(truth, 1e-4)))
    assert peers.methods()
    for method in peers.methods():
        result = method.apply(method.operator(operator), method.state(state), request)
        assert 1e-6 < exact.error(method.cores(result), truth) < 1e-4, method.name


def test_cold_means_that_the_caches_are_empty():
    qtt.compile(qtt.Shift("x", 3), workloads.axis(4))
    assert relation._cached.cache_info().currsize
    clear_caches()
    assert not relation._cached.cache_info().currsize


def test_peak_memory_counts_what_is_alive_at_once():
    def allocate():
        for _ in range(5):
            torch.ones(10**6, dtype=torch.float64)

    assert 8e6 <= peak_bytes(allocate) < 9e6


def test_a_section_replaces_only_its_own_part_of_the_page(tmp_path):
    page = tmp_path / "page.md"
    rest = "<!-- end a -->\nprose\n<!-- begin b -->\nkept\n<!-- end b -->\n"
    page.write_text("intro\n<!-- begin a -->\nstale\n" + rest)
    publish.into_page("a", [Table([{"fresh": 1}]), Table([{"detail": 2}])], parse([]), page)
    text = page.read_text(encoding="utf-8")
    assert text.startswith("intro\n") and text.endswith(rest)
    assert "fresh" in text and "stale" not in text and "detail" not in text


def test_every_place_in_the_page_has_a_section_to_fill_it():
    text = (ROOT / "docs" / "performance.md").read_text(encoding="utf-8")
    places = re.findall(r"<!-- begin (\w+) -->", text)
    assert places == re.findall(r"<!-- end (\w+) -->", text)
    assert {"jobs", "machine"} <= set(places) <= {*SECTIONS, "machine"}


def test_only_whole_sections_are_published():
    assert parse(["circuit"]).publish
    for partial in (["--quick"], ["--out", "elsewhere"], ["--ranks", "16"], ["--tols", "1e-6"]):
        assert not parse(partial).publish


def test_a_tiny_run_writes_its_table(tmp_path):
    main(parse(["ranks", "--quick", "--out", str(tmp_path)]))
    assert len(json.loads((tmp_path / "ranks.json").read_text())["tables"][1]["rows"]) == 4
    assert "| 2×5^15 |" in (tmp_path / "ranks.md").read_text(encoding="utf-8")
    assert (tmp_path / "images" / "benchmark-ranks.png").stat().st_size
