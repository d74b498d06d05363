"""Cluster, dedup and the matching options on pairs that no join found, and each of their shuffles losing an element."""

import numpy as np
import oracle
import pyarrow as pa
import pytest
from choosing import matched
from grouping import clustered, deduplicated, in_order
from joining import build, run
from saboteur import check_every_shuffle
from samples import blocks_of
from stored_pairs import StoredPairs

from beamjoin import L2
from beamjoin.matching.options import Matching
from beamjoin.matching.transform import match
from beamjoin.settings import Settings

#: A shuffled chain, whose parts stay open to the end, pairs, and a copy of every third row.
POSITIONS = np.random.default_rng(0).permutation([*range(100), *range(200, 230, 3), *range(201, 230, 3)])
ROWS = np.concatenate([POSITIONS, POSITIONS[::3]]).astype(float)[:, None]
METRIC, BLOCKS, SCORES = L2(1), blocks_of(L2(1), ROWS, 40), oracle.scores("l2", ROWS, ROWS)
#: This gives shards of 16 rows.
SHRINK = 1 << 16
OPTIONS = {"top": 2, "one_to_one": True, "keep_unmatched": True}


@pytest.fixture
def source(tmp_path):
    return StoredPairs.of(tmp_path / "pairs.arrow", METRIC, ROWS)


def matching(source):
    return lambda graph, blocks: {"tables": match(graph, source, METRIC, blocks, Matching(**OPTIONS)).tables}


@pytest.mark.parametrize("shrink", [0, SHRINK])
def test_stored_pairs_give_the_oracles_clusters_removals_and_matches(source, shrink):
    def columns(add, name):
        return pa.concat_tables(in_order(run(add, BLOCKS, shrink=shrink)[name])).to_pydict()

    pairs = oracle.near_pairs(METRIC, ROWS)
    assert columns(clustered(METRIC, Settings(), source), "clusters")["cluster"] == oracle.components(len(ROWS), pairs)
    removed = columns(deduplicated(METRIC, Settings(), source=source), "removed")
    expected = oracle.removals(oracle.near(METRIC, SCORES), range(len(ROWS)))
    assert dict(zip(removed["id"], removed["kept_id"], strict=True)) == expected
    expected = matched([(a, b, SCORES[a, b]) for a, b in pairs], METRIC, len(ROWS), True, **OPTIONS)
    assert list(zip(*columns(matching(source), "tables").values(), strict=True)) == expected


@pytest.mark.parametrize(
    ("command", "shrink", "only", "least"),
    [("dedup", SHRINK, "GroupFor", 11), ("dedup", 0, "Settle", 1), ("cluster", 0, "Name", 2), ("match", 0, "", 3)],
)
def test_every_shuffle_is_checked(source, command, shrink, only, least, monkeypatch):
    steps = {"dedup": deduplicated(METRIC, Settings(), source=source), "cluster": clustered(METRIC, Settings(), source)}
    add = steps.get(command) or matching(source)
    check_every_shuffle(monkeypatch, lambda: build(add, BLOCKS, shrink=shrink), least, only)
