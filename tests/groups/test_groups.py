"""Cluster and dedup against a plain sequential oracle, under floods of duplicates, and at their limits."""

import dataclasses
from collections import Counter

import numpy as np
import oracle
import pyarrow as pa
import pytest
from grouping import SHRINK, clusters, dedup, deduplicated, in_order
from joining import join, rows_of, run
from samples import METRICS, blocks_of, clumps

from beamjoin import L2, InputError
from beamjoin.groups import dedup as groups
from beamjoin.groups import forest
from beamjoin.settings import Settings

SIZES = (120, 30, 30, 9, *[3] * 20, *[2] * 30, *[1] * 40)


def with_duplicates(name, seed):
    """Clumps in which many rows come several times, near each other and far apart."""
    rows = clumps(name, SIZES, seed)
    index = np.random.default_rng(seed).integers(len(rows), size=450)
    return rows[index] if isinstance(rows, np.ndarray) else [rows[at] for at in index]


def cluster_stats(near):
    first = oracle.components(len(near), np.argwhere(np.triu(near, 1)).tolist())
    sizes = sorted(Counter(first).items(), key=lambda entry: (-entry[1], entry[0]))
    return first, {"clusters": len(sizes), "largest_clusters": [[row, size] for row, size in sizes if size > 1][:20]}


@pytest.mark.parametrize(("large", "partitions"), [(False, 1), (True, 16)])
def test_clusters_are_the_components_and_bear_their_first_rows_names(large, partitions):
    metric, rows = METRICS["jaccard"], [set(), *with_duplicates("jaccard", 1), set()]
    names, found = clusters(metric, rows, size=80, large=large, recall=1, partitions=partitions)
    scores = oracle.scores(metric.name, rows, rows)
    expected, expected_stats = cluster_stats(oracle.near(metric, scores))
    assert names == expected
    assert expected_stats.items() <= found["stats"].items()
    assert found["stats"]["empty_rows"] == sum(not row for row in rows)
    assert found["stats"]["point_bytes"] == 8 * sum(map(len, rows))
    assert found["stats"]["pairs"] == len(found["pairs"])
    assert oracle.components(len(rows), rows_of(found["pairs"])) == expected
    assert all(score == pytest.approx(scores[left, right]) for left, right, score in found["pairs"])


def test_below_full_recall_clusters_are_the_components_of_the_joins_pairs():
    metric, rows = METRICS["cosine"], np.unique(clumps("cosine", [200, *[2] * 300], 2), axis=0)
    settings = {"recall": 0.3, "partitions": 64, "strategy": "paper"}
    names, _ = clusters(metric, rows, threads=3, **settings)
    assert names == oracle.components(len(rows), rows_of(join(metric, rows, **settings)))


def test_a_shuffled_chain_is_one_cluster_and_what_one_worker_merges_is_limited(monkeypatch):
    rows = np.random.default_rng(0).permutation(600).astype(float)[:, None]
    names, found = clusters(L2(1), rows, large=True, recall=1)
    assert names == [0] * 600
    assert found["stats"]["largest_clusters"] == [[0, 600]]
    monkeypatch.setattr(forest, "MOST_OPEN_PARTS", 20)
    with pytest.raises(InputError, match="more than 20 distinct rows are linked in large"):
        clusters(L2(1), rows, large=True, recall=1)


def test_small_components_never_reach_that_worker(monkeypatch):
    monkeypatch.setattr(forest, "MOST_OPEN_PARTS", 0)
    places = np.array([10 * k + step for k in range(150) for step in ((0, 0), (0, 1), (0, 1, 2))[k % 3]], float)
    rows = np.random.default_rng(1).permutation(places)[:, None]
    names, _ = clusters(L2(1), rows, large=True, recall=1)
    assert names == oracle.components(len(rows), oracle.near_pairs(L2(1), rows))


@pytest.mark.parametrize(
    ("name", "keep", "old", "options"),
    [
        ("cosine", "first", 0, {"partitions": 16, "tile_bytes": 1 << 14, "large": True}),
        ("jaccard", "longest", 0, {}),
        ("jaccard-bits", "longest", 60, {"partitions": 4, "threads": 2}),
        ("l2", "max:c", 0, {"partitions": 1}),
        ("jaccard", "min:c", 0, {"partitions": 64, "large": True, "blocking_keys": True}),
        ("hamming", "max:c", 90, {"partitions": 64}),
        ("l1", "first", 90, {"partitions": 1, "only_against": True, "blocking_keys": True}),
        ("jaccard", "longest", 90, {"partitions": 64, "only_against": True}),
    ],
)
def test_a_row_is_dropped_exactly_when_it_is_near_an_earlier_row_that_stays(name, keep, old, options):
    metric, rows, random = METRICS[name], with_duplicates(name, 3), np.random.default_rng(4)
    scores, new = oracle.scores(metric.name, rows, rows), len(rows) - old
    near, order, options = oracle.near(metric, scores), range(new), dict(options)
    sides = [slice(new), slice(new, None)][: 1 + bool(old)]
    near[new:, new:] = False
    near[:new, :new] &= not options.get("only_against")
    if options.get("blocking_keys"):
        blocking_keys = random.integers(3, size=len(rows))
        near &= blocking_keys[:, None] == blocking_keys
        options["blocking_keys"] = [blocking_keys[side] for side in sides]
    if keep == "longest":
        order = sorted(order, key=lambda row: -(len(rows[row]) if name == "jaccard" else rows[row].sum()))
    elif keep != "first":
        cells, sign = random.choice([None, -3, 2, 9, 10], new).tolist(), 1 if keep == "min:c" else -1
        options["column"] = pa.array(["" if cell is None else str(cell) for cell in cells] if old else cells)
        order = sorted(order, key=lambda row: np.inf if cells[row] is None else sign * cells[row])
    expected = oracle.removals(near, order, range(new, len(rows)))

    found, stats = dedup(metric, *(rows[side] for side in sides), keep=keep, size=90, recall=1, **options)
    assert found == {row: (kept % new, pytest.approx(scores[kept, row])) for row, kept in expected.items()}
    assert cluster_stats(near)[1].items() <= stats.items()
    assert (stats["rows"], stats["empty_rows"]) == (len(rows), np.isnan(scores.diagonal()).sum())


def test_one_cell_of_text_makes_the_whole_column_text(caplog):
    rows, column = np.zeros((4, 2)), pa.array(["9", "10", "100", "1x"])
    found, _ = dedup(L2(1), rows, keep="max:c", column=column, size=2)
    assert found == dict.fromkeys([1, 2, 3], (0, 0))
    assert "orders them as text" in caplog.text


def test_kept_ids_are_text_if_the_inputs_have_different_types():
    metric, rows = L2(1), np.array([[0.0], [0.0], [5.0], [5.5], [9.0]])
    old = dataclasses.replace(blocks_of(metric, rows[4:])[0], ids=pa.array(["x"]))
    found = run(deduplicated(metric, Settings()), blocks_of(metric, rows, 2), [old])
    removed = pa.concat_tables(in_order(found["removed"])).to_pydict()
    assert (removed["id"], removed["kept_id"]) == ([1, 3, 4], ["0", "2", "x"])


@pytest.mark.parametrize(("places", "pairs"), [([0, 0.5, 9, 9, 9], 4), ([0, 0], 1)])
def test_the_audit_counts_the_duplicates_of_its_rows(places, pairs):
    stats = dedup(L2(1), np.array(places, float)[:, None], size=2, audit=10)[1]
    assert (stats["audit_pairs"], stats["audit_recall"]) == (pairs, 1)


def test_a_shared_folder_gives_the_same_rows_and_is_left_empty(tmp_path):
    metric, rows = METRICS["jaccard"], with_duplicates("jaccard", 5)
    found = run(deduplicated(metric, Settings(recall=1)), blocks_of(metric, rows, 90), shrink=SHRINK, scratch=tmp_path)
    expected = oracle.removals(oracle.near(metric, oracle.scores(metric.name, rows, rows)), range(len(rows)))
    removed = pa.concat_tables(in_order(found["removed"])).to_pydict()
    assert dict(zip(removed["id"], removed["kept_id"], strict=True)) == expected
    assert not list(tmp_path.iterdir())


class _NeverItself(L2):
    def accepts(self, scores):
        return (scores > 0) & (scores <= self.bound)


def test_duplicates_stay_if_the_metric_finds_them_far():
    found, stats = dedup(_NeverItself(1), np.array([[0.0], [0.0], [0.0], [0.5]]), size=2)
    assert found == {3: (0, 0.5)}
    assert stats["largest_clusters"] == [[0, 4]]


@pytest.mark.parametrize("name", ["jaccard", "l2"])
def test_floods_of_equal_and_of_nearly_equal_rows_take_no_quadratic_work(name):
    count = 20_000
    if name == "jaccard":
        rows = [{-1, -2, -3}] * count + [{*range(9), 100 + row} for row in range(count)]
    else:
        rows = np.vstack([np.full((count, 20), 9), np.random.default_rng(0).uniform(0, 0.1, (count, 20))])
    found, stats = dedup(METRICS[name], rows, size=15_000, threads=2)
    assert {row: kept for row, (kept, _) in found.items()} == {
        row: row // count * count for row in range(2 * count) if row % count
    }
    assert stats["verified"] < 50 * count
    assert stats["copies_shuffled"] <= count + 1


def test_a_component_too_large_for_one_worker_is_refused_but_its_duplicates_do_not_count(monkeypatch):
    monkeypatch.setattr(groups, "LARGEST_COMPONENT_BYTES", 0)
    assert len(dedup(L2(1), np.tile([[0], [0.1], [0.2]], (200, 2)), tile_bytes=1 << 12)[0]) == 599
    with pytest.raises(InputError, match=r"the 200 distinct rows linked to row 0 .* raise tile_bytes"):
        dedup(L2(1), np.random.default_rng(0).random((200, 2)) / 2, tile_bytes=1 << 12)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"keep": "longest"}, "all vectors are equally long"),
        ({"keep": "max:"}, "keep must be one of"),
        ({"keep": "max:c"}, "needs rows that have the column 'c'"),
        ({"only_against": True}, "needs old rows"),
    ],
)
def test_options_that_cannot_be_met_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        dedup(L2(1), np.zeros((2, 2)), **options)
