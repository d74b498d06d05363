import random
from typing import Any

import apache_beam as beam
import numpy as np
import pyarrow as pa
import pytest
from apache_beam.testing.util import assert_that, equal_to
from apache_beam.transforms.display import DisplayData
from apache_beam.typehints.row_type import RowTypeConstraint
from apache_beam.typehints.schemas import named_fields_from_element_type
from joining import outputs

import beamjoin
from beamjoin import InputError, Pair
from beamjoin.transforms import elements
from beamjoin.transforms.rows import block_ranges

CHAIN = [(f"row{start:02}", set(range(start, start + 10))) for start in range(21)]
SETS = beamjoin.Jaccard(0.8)


def collect(pcollection):
    return outputs({"found": pcollection})["found"]


def test_a_self_join_gives_schemad_pairs_in_the_order_of_ids(pipeline):
    pairs = pipeline | beam.Create(CHAIN[::-1]) | beamjoin.SimilarityJoin(SETS, recall=1)
    fields = named_fields_from_element_type(pairs.element_type)
    assert [name for name, _ in fields] == ["left_id", "right_id", "score"] and fields[0][1] is str
    expected = [Pair(f"row{i:02}", f"row{i + 1:02}", 9 / 11) for i in range(20)]
    assert_that(pairs | beam.Reshuffle() | beam.Map(lambda pair: Pair(*pair)), equal_to(expected))
    pipeline.run()


def test_two_inputs_may_share_ids_and_come_as_arrow(pipeline):
    left = pipeline | "Left" >> beam.Create([(1, np.array([9.0, 9.0])), (2, np.array([0.0, 0.0])), (3, None)])
    table = pa.table({"id": [1, 2, 3], "value": [[50.0, 50.0], [50.0, 50.0], [3.0, 4.0]]})
    right = pipeline | "Right" >> beam.Create(table.to_batches(2))
    found = (left, right) | beamjoin.SimilarityJoin(beamjoin.L2(5), recall=1, as_blocks=True, with_details=True)
    pairs = found["pairs"] | beam.FlatMap(lambda block: block.to_pylist())
    assert_that(pairs, equal_to([{"left_id": 2, "right_id": 3, "distance": 5.0}]), label="Pairs")
    assert_that(found["stats"] | beam.Map(lambda stats: (stats["rows"], stats["empty_rows"])), equal_to([(6, 1)]))
    pipeline.run()


def test_no_elements_give_no_pairs(pipeline):
    assert collect(pipeline | beam.Create([]) | beamjoin.SimilarityJoin(SETS)) == []


def test_cluster_takes_blocks_and_names_a_component_after_its_smallest_id(pipeline):
    blocks = pipeline | beam.Create([*CHAIN[::-1], ("alone", {99})]) | beamjoin.ToBlocks(SETS)
    members = collect(blocks | beamjoin.Cluster(SETS, recall=1))
    assert sorted(members) == [("alone", "alone"), *((name, "row00") for name, _ in CHAIN)]


def test_deduplicate_gives_back_the_very_elements(pipeline):
    new = pipeline | "New" >> beam.Create([*CHAIN[::-1], ("seen", {70, 71}), ("void", set())])
    old = pipeline | "Old" >> beam.Create([("old", [71, 70])])
    found = (new, old) | beamjoin.Deduplicate(SETS, recall=1, with_details=True)
    assert_that(found["kept"], equal_to([*CHAIN[::2], ("void", set())]), label="Kept")
    removed = [(f"row{i:02}", f"row{i - 1:02}", 9 / 11) for i in range(1, 21, 2)]
    assert_that(found["removed"] | beam.Map(tuple), equal_to([*removed, ("seen", "old", 1.0)]))
    pipeline.run()


def test_deduplicate_keeps_the_other_columns_of_tables(pipeline):
    table = pa.table({"id": [3, 1, 2], "value": ["red", "blue", "RED!"], "note": ["c", "a", "b"]})
    kept = collect(pipeline | beam.Create([table]) | beamjoin.Deduplicate(SETS, keep="longest"))
    assert pa.concat_tables(kept).to_pydict() == {"id": [1, 2], "value": ["blue", "RED!"], "note": ["a", "b"]}


@pytest.mark.parametrize("make_id", [lambda n: n * 7 - 5000, lambda n: f"é{n}", lambda n: n.to_bytes(2, "little")])
def test_rows_are_numbered_by_id_in_ranges_of_bounded_size(pipeline, monkeypatch, make_id):
    monkeypatch.setattr(elements, "RANGE_BYTES", 20_000)
    rows = [(make_id(n), [float(n), 1.0]) for n in range(4000)]
    random.Random(0).shuffle(rows)
    tables = [pa.table(list(zip(*rows[at : at + 500], strict=True)), ["id", "value"]) for at in range(0, 3000, 500)]
    mixed = pipeline | beam.Create([*tables, *rows[3000:]], reshuffle=False)
    blocks = sorted(collect(mixed | beamjoin.ToBlocks(beamjoin.L2(1))), key=lambda block: block.first_row)

    sizes = [len(block.ids) for block in blocks]
    assert [block.first_row for block in blocks] == [0, *np.cumsum(sizes)[:-1]]
    found = [row for block in blocks for row in zip(block.ids.to_pylist(), block.points.values.tolist(), strict=True)]
    assert found == sorted(rows)
    assert len(blocks) > 4 and max(sizes) * 48 < 2 * 20_000


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ([(1, [1.0]), (1, [2.0])], "the id 1 is used more than once"),
        ([(1, [1.0]), ("2", [2.0])], "ids must be all"),
        ([(None, [1.0])], "an id is None"),
        ([(1.5, [1.0])], "ids must be integers, strings or bytes"),
        (["ab", (1, [1.0])], r"must be \(id, value\) pairs"),
        ([("a", [1.0]), ("b", [float("nan")])], "id 'b'.*NaN"),
        ([("a", [1.0]), pa.table({"id": ["b"], "value": [[1.0, 2.0]]})], "cannot compare"),
    ],
)
def test_elements_that_do_not_fit_are_named(pipeline, rows, message):
    with pytest.raises(InputError, match=message):
        collect(pipeline | beam.Create(rows, reshuffle=False) | beamjoin.ToBlocks(beamjoin.L2(1)))


def test_other_windows_and_types_are_refused_while_building(pipeline):
    windowed = pipeline | beam.Create(CHAIN) | beam.WindowInto(beam.window.FixedWindows(60))
    with pytest.raises(InputError, match=r"global window.*FixedWindows"):
        windowed | beamjoin.SimilarityJoin(SETS)
    with pytest.raises(InputError, match="these are str"):
        pipeline | "Texts" >> beam.Create(["no id"]) | beamjoin.Cluster(SETS)


def test_wrong_arguments_are_refused_at_once():
    with pytest.raises(InputError, match="must be a metric"):
        beamjoin.SimilarityJoin("jaccard")
    with pytest.raises(InputError, match="recall"):
        beamjoin.Cluster(SETS, recall=99)
    with pytest.raises(InputError, match="kind is 'text'"):
        beamjoin.Deduplicate(beamjoin.Cosine(0.9), kind="text")


def test_display_data_shows_the_metric_and_settings():
    items = DisplayData.create_from(beamjoin.SimilarityJoin(SETS, partitions=256)).items
    shown = {item.key: item.value for item in items}
    assert {"metric": "jaccard", "bound": 0.8, "tokens": "words:5", "partitions": 256}.items() <= shown.items()


def test_blocks_are_even_and_never_empty():
    assert block_ranges(np.array([50 << 20, 8, 8]), 8 << 20) == [(0, 3)]
    assert block_ranges(np.array([], np.int64), 8 << 20) == []
    assert block_ranges(np.full(6, 3 << 20), 8 << 20) == [(0, 2), (2, 4), (4, 6)]


@pytest.mark.parametrize(("hint", "expected"), [(np.int64, int), (str | None, str), (Any, Any)])
def test_the_ids_of_schemad_rows_keep_their_type(pipeline, hint, expected):
    schema = RowTypeConstraint.from_fields([("key", hint), ("text", str)])
    members = pipeline | beam.Create([]).with_output_types(schema) | beamjoin.Cluster(SETS)
    assert dict(members.element_type._fields) == {"id": expected, "cluster": expected}
