"""Elements become blocks in the order of their ids, through many batches and ranges."""

import apache_beam as beam
import numpy as np
import pyarrow as pa
import pytest
from joining import outputs
from saboteur import check_every_shuffle

import beamjoin
from beamjoin import runner
from beamjoin.exchange.messages import Inbox


def applied(transform, elements, shrink=0):
    pipeline = runner.new_pipeline([f"--experiments=beamjoin_shrink={shrink}"] * bool(shrink))
    return {"result": pipeline | beam.Create(elements, reshuffle=False) | transform}


def blocks_of(elements, metric, shrink=0, **options):
    blocks = outputs(applied(beamjoin.ToBlocks(metric, **options), elements, shrink))["result"]
    return sorted(blocks, key=lambda block: block.first_row)


IDS = np.random.default_rng(0).permutation(4000).reshape(40, 100)
TABLES = [
    pa.table(
        {"id": own, "value": [[3.0 * k, 1.0] for k in own], "town": own % 3, "note": pa.nulls(100)}, metadata={"a": "b"}
    )
    for own in IDS
]
TABLES[7] = TABLES[7].set_column(3, "note", pa.array(["x"] * 100))


def test_many_batches_reach_many_ranges_in_few_messages(monkeypatch):
    messages, make = [], Inbox.__init__
    monkeypatch.setattr(Inbox, "__init__", lambda *given: messages.extend(given[-1]) or make(*given))
    blocks = blocks_of(TABLES, beamjoin.L2(1), shrink=5000, block_on="town")
    assert len(blocks) > 25
    assert len(messages) <= 40 * 10
    for block in blocks:
        assert block.ids.to_pylist() == (block.points.values[:, 0] / 3).tolist() == block.rows.tolist()
    blocking_keys = np.concatenate([block.blocking_keys for block in blocks])
    assert len(set(blocking_keys[:3])) == 3
    assert np.array_equal(blocking_keys[3:], blocking_keys[:-3])


def test_whole_rows_come_back_under_one_schema():
    kept = outputs(applied(beamjoin.Deduplicate(beamjoin.L2(1)), TABLES, shrink=500))["result"]
    assert len(kept) > 1 and all(table.schema.metadata == {b"a": b"b"} for table in kept)
    rows = pa.concat_tables(kept).to_pylist()
    assert len(rows) == 4000
    assert sorted(row["id"] for row in rows if row["note"]) == sorted(IDS[7])


@pytest.mark.parametrize("words", [[], ["kitten"]])
def test_a_batch_of_nothing_but_nulls_gets_blank_points_of_the_metrics_kind(words):
    tables = [pa.table({"id": [5, 6], "value": pa.nulls(2)}), *(pa.table({"id": [1], "value": [w]}) for w in words)]
    (block,) = blocks_of(tables, beamjoin.Levenshtein(1))
    assert block.points.kind == "string"
    assert block.points.lengths().tolist() == [*map(len, words), 0, 0]
    assert block.empty.tolist() == [False] * len(words) + [True, True]


def test_every_shuffle_is_checked(monkeypatch):
    check_every_shuffle(monkeypatch, lambda: applied(beamjoin.ToBlocks(beamjoin.L2(1)), TABLES[:3], 5000), 4)
