"""The Arrow form gives back what was written, and refuses what it cannot read."""

import dataclasses
import json

import numpy as np
import pyarrow as pa
import pytest
from samples import METRICS, blocks_of, clumps

from beamjoin import InputError
from beamjoin.core.block import RIGHT, PairBlock
from beamjoin.core.columns import Columns
from beamjoin.core.points import Points
from beamjoin.exchange import codec

PAIRS = PairBlock(np.arange(2), RIGHT + np.arange(2), pa.array(["é", None]), pa.array([7, 8]), np.array([0.5, 1]))


def plain(value):
    if isinstance(value, Points):
        rows = [value.slice(row, row + 1).values.tolist() for row in range(len(value))]
        return value.kind, value.values.dtype, value.values.shape[1:], rows
    if isinstance(value, np.ndarray):
        return value.dtype, value.shape, value.tolist()
    if isinstance(value, Columns) or dataclasses.is_dataclass(value):
        return {name: plain(each) for name, each in (value if isinstance(value, Columns) else vars(value)).items()}
    return value


@pytest.mark.parametrize("name", METRICS)
def test_blocks_of_every_kind_come_back_and_so_do_slices_of_them(name):
    (block,) = blocks_of(METRICS[name], clumps(name, [5, 3, 1], 1))
    keys = np.arange(len(block), dtype=np.uint64)
    block = dataclasses.replace(block, first_row=RIGHT + 5, lengths=block.rows, short_rows=2, blocking_keys=keys)
    assert plain(codec.decode(codec.encode(block))) == plain(block)
    for start, stop in ((2, 7), (4, 4)):
        columns = Columns(points=block.points, ids=block.ids, matrix=np.eye(len(block), 3)).slice(start, stop)
        assert plain(codec.decode(codec.encode(columns))) == plain(columns)


def test_pairs_are_an_arrow_stream_that_any_reader_opens():
    table = pa.ipc.open_stream(data := codec.encode(PAIRS)).read_all()
    assert table.column_names == ["left_rows", "right_rows", "left_ids", "right_ids", "scores"]
    assert json.loads(table.schema.metadata[b"beamjoin.form"]) == {"version": 1, "type": "pairs", "numbers": {}}
    assert plain(codec.decode(data)) == plain(PAIRS)


def test_a_table_keeps_its_metadata():
    table = pa.table(
        {"a": pa.chunked_array([[1], [2]]), "b": pa.array(["x", "x"]).dictionary_encode()}, metadata={"k": "v"}
    )
    assert codec.decode(codec.encode(table)).equals(table, check_metadata=True)


def test_a_later_version_and_damage_are_refused():
    data = codec.encode(PAIRS)
    with pytest.raises(InputError, match=r"a\.arrow has version 2 .* upgrade"):
        codec.decode(data.replace(b'"version": 1', b'"version": 2'), "a.arrow")
    for size in range(0, len(data) - 8, 8):
        with pytest.raises(InputError, match=r"damaged|cut short"):
            codec.decode(data[:size])
