"""Elements become blocks in the order of their ids, through many batches and groups."""

import apache_beam as beam
import numpy as np
import pyarrow as pa
import pytest
from joining import outputs
from saboteur import Saboteur, lost

import beamjoin
from beamjoin import runner
from beamjoin.core import mail
from beamjoin.errors import InputError, LostDataError
from beamjoin.transforms import elements


def numbered(given, metric, execute=None, **options):
    pipeline = runner.new_pipeline()
    found = pipeline | beam.Create(given, reshuffle=False) | elements.NumberElements(metric, None, **options)
    found = outputs(found, execute)
    return sorted(found["blocks"], key=lambda block: block.first_row), sorted(found["rows"], key=lambda own: own[0])


def test_many_batches_reach_many_groups_in_few_messages(monkeypatch):
    monkeypatch.setattr(elements, "GROUP_BYTES", 6000)
    lots, lots_of = [], mail.lots_of
    monkeypatch.setattr(mail, "lots_of", lambda *given: (lots.append(1) or lot for lot in lots_of(*given)))
    ids = np.random.default_rng(0).permutation(4000).reshape(40, 100)
    tables = [
        pa.table({"id": own, "value": [[float(k), 1.0] for k in own], "town": own % 3, "note": pa.nulls(100)})
        for own in ids
    ]
    tables[7] = tables[7].set_column(3, "note", pa.array(["x"] * 100))
    blocks, rows = numbered(tables, beamjoin.L2(1), carry="tables", block_on="town")

    assert len(blocks) > 25
    assert len(lots) <= 40 * 8
    for block, (first_row, whole) in zip(blocks, rows, strict=True):
        assert block.first_row == first_row
        assert block.ids.to_pylist() == whole.table["id"].to_pylist() == block.points.values[:, 0].tolist()
        assert block.ids.to_pylist() == block.rows.tolist()
    blocking_keys = np.concatenate([block.blocking_keys for block in blocks])
    assert len(set(blocking_keys[:3])) == 3
    assert np.array_equal(blocking_keys[3:], blocking_keys[:-3])
    notes = pa.concat_tables(elements.column_of(own, "note")[1] for own in rows)["note"].to_pylist()
    assert [row for row, note in enumerate(notes) if note] == sorted(ids[7])


@pytest.mark.parametrize("words", [[], ["kitten"]])
def test_a_batch_of_nothing_but_nulls_gets_blank_points_of_the_metrics_kind(words):
    tables = [pa.table({"id": [5, 6], "value": pa.nulls(2)}), *(pa.table({"id": [1], "value": [w]}) for w in words)]
    ((block,), _) = numbered(tables, beamjoin.Levenshtein(1))
    assert block.points.kind == "string"
    assert block.points.lengths().tolist() == [*map(len, words), 0, 0]
    assert block.empty.tolist() == [False] * len(words) + [True, True]


def test_pairs_have_no_columns_to_block_on():
    with pytest.raises(InputError, match="elements must be Arrow tables"):
        numbered([(1, [0.0])], beamjoin.L2(1), runner.run, block_on=["town"])


def test_a_group_that_is_lost_whole_fails_the_job(monkeypatch):
    Saboteur(monkeypatch).victim = "NumberElements/ByRange"
    lost.clear()
    with pytest.raises(LostDataError, match="1 rows went into a shuffle and 0 came out"):
        numbered([(1, [0.0])], beamjoin.L2(1), runner.run)
