"""Repeated and blank ids are found, also across blocks and shards."""

import dataclasses

import numpy as np
import pyarrow as pa
import pytest
from joining import run
from samples import blocks_of

from beamjoin import L2, InputError
from beamjoin.groups.cluster import cluster
from beamjoin.groups.ids import check_ids
from beamjoin.phases.join import Join
from beamjoin.settings import Settings


def checked(graph, blocks):
    check_ids(graph, blocks.refs, list(range(blocks.inputs)))


def checked_clusters(graph, blocks):
    check_ids(graph.scope("Ids"), cluster(graph, Join(Settings()), L2(1), blocks, Settings()).ids, [0])


def blocks(ids, places=None):
    rows = np.array(places or [0] * len(ids), float)[:, None]
    return [dataclasses.replace(b, ids=pa.array(ids).take(b.rows)) for b in blocks_of(L2(1), rows, 2)]


@pytest.mark.parametrize("large", [False, True])
def test_each_input_gets_its_own_warning(large, caplog):
    sides = blocks([1, 1, 0, 2, 3, 1]), blocks(["1", "", "2", None, "a", "a "])
    run(checked, *sides, shrink=300_000 * large)
    first, second = caplog.messages
    assert first.startswith("in the first input, 2 rows have the id of an earlier row, such as 1, so")
    assert second.startswith("in the second input, 2 rows have a blank id, so")
    assert "--row-ids" in first


def test_distinct_ids_get_none(caplog):
    run(checked, blocks([0.5, 1.0, 1.5]), blocks([b"\xff", b"\x00", b"a"]))
    assert not caplog.messages


def test_cluster_refuses_only_if_two_clusters_would_share_a_name(caplog):
    run(checked_clusters, blocks([1, 2, 3, 1], [0, 0, 9, 9]))
    assert "1 row has the id of an earlier row" in caplog.text
    with pytest.raises(InputError, match=r"would share a name, as their first rows have the id 1; .*--row-ids"):
        run(checked_clusters, blocks([1, 2, 1, 3], [0, 0, 9, 9]))
