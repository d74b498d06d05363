"""The matching options through the functions, the transforms and the command, against their definitions."""

import csv
import datetime
import decimal
import json
from pathlib import Path

import apache_beam as beam
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from choosing import matched
from joining import outputs

import beamjoin
from beamjoin import cli, runner
from beamjoin.matching import one_to_one

DATA = Path(__file__).parents[3] / "shared" / "data"
L1 = beamjoin.L1(2)
RNG = np.random.default_rng(5)
#: Small whole numbers, so that most scores tie. The last rows of the first table are near nothing.
LEFT = np.concatenate([RNG.integers(0, 7, (220, 3)), 100 * np.arange(1, 241).reshape(80, 3)]).astype(np.float32)
RIGHT = RNG.integers(0, 9, (150, 3)).astype(np.float32)
NAMES = "--column name --tokens chars:3 --threshold 0.3 --recall 1"


@pytest.fixture(autouse=True)
def small_blocks_and_ranges(monkeypatch, tmp_path):
    monkeypatch.setattr("beamjoin.transforms.rows.BLOCK_BYTES", 3000)
    monkeypatch.setattr("beamjoin.matching.arrange.RANGE_BYTES", 6000)
    monkeypatch.setattr("beamjoin.matching.greedy.HELD_PAIRS", 200)
    monkeypatch.chdir(tmp_path)


def near_pairs(right, allowed=True):
    distances = np.abs(LEFT[:, None] - (LEFT if right is None else right)).sum(axis=2)
    near = (distances <= L1.bound) & allowed
    return [
        (a, b, float(distances[a, b])) for a, b in np.argwhere(np.triu(near, 1) if right is None else near).tolist()
    ]


def lines_of(table):
    return list(zip(*(column.to_pylist() for column in table.columns), strict=True))


def stats_of(table):
    return json.loads(table.schema.metadata[b"beamjoin"])


def run(command, status=0):
    assert cli.main(command.split()) == status


def read_csv(path, encoding="utf-8"):
    with open(path, newline="", encoding=encoding) as file:
        return list(csv.reader(file))


@pytest.mark.parametrize(
    ("right", "partitions", "blocks", "options"),
    [
        (None, 1, 1, {"top": 3, "keep_unmatched": True}),
        (None, 64, 3, {"top": 2, "one_to_one": True, "keep_unmatched": True}),
        (None, 1, 100, {"keep_unmatched": True}),
        (RIGHT, 64, 1, {"top": 1}),
        (RIGHT, 1, 3, {"top": 2, "one_to_one": True}),
        (RIGHT, 64, 3, {"one_to_one": True, "keep_unmatched": True}),
    ],
)
def test_the_function_gives_the_definition(right, partitions, blocks, options):
    """The last block is blank. It is text on the right, which equals the number on the left."""
    ours, theirs = (np.arange(len(values)) % (blocks + 1) for values in (LEFT, LEFT if right is None else right))
    allowed = (ours[:, None] == theirs) & (theirs < blocks) | (blocks == 1)
    tables = [pa.table({"point": LEFT.tolist(), "town": pa.array(ours, mask=ours == blocks)})]
    said = {"column": "point", "block_on": "town" if blocks > 1 else None}
    if right is not None:
        tables.append(pa.table({"point": right.tolist(), "city": [str(k) if k < blocks else "" for k in theirs]}))
        said["right_block_on"] = "city" if blocks > 1 else None
    result = beamjoin.join(*tables, metric=L1, recall=1, partitions=partitions, audit=50, **said, **options)
    expected = matched(near_pairs(right, allowed), L1, len(LEFT), right is None, **options)
    assert lines_of(result) == expected
    assert result.schema.types == [pa.int64(), pa.int64(), pa.float64()]
    stats, alone = stats_of(result), sum(line[1] is None for line in expected)
    assert (stats["pairs"], stats.get("unmatched_rows", 0)) == (len(expected) - alone, alone)
    assert (stats["audit_rows"], stats["audit_recall"]) == (50, 1)


def test_a_flood_leaves_the_tiles_as_k_pairs_for_each_copy():
    result = beamjoin.join(np.ones((600, 2), np.float32), metric=L1, top=2, partitions=16)
    assert lines_of(result)[:8] == [
        (a, b, 0) for a, b in [(0, 1), (0, 2), (1, 0), (1, 2), (2, 0), (2, 1), (3, 0), (3, 1)]
    ]
    stats = stats_of(result)
    assert stats["pairs"] == 1200 and stats["pairs_from_tiles"] <= 2 * stats["copies_shuffled"] < 20_000


def test_the_audit_is_the_share_of_the_true_best_that_were_found():
    vectors = np.random.default_rng(2).normal(size=(400, 8))
    metric, options = beamjoin.Cosine(0.6), {"top": 2, "partitions": 64, "tile_method": "hash"}
    units = vectors / np.linalg.norm(vectors, axis=1, keepdims=True)
    cosines = np.triu(units @ units.T, 1)
    exact = matched([(a, b, cosines[a, b]) for a, b in np.argwhere(cosines >= 0.6).tolist()], metric, 400, True, top=2)
    rough = beamjoin.join(vectors, metric=metric, recall=0.3, audit=400, **options)
    true, found = ({line[:2] for line in lines} for lines in (exact, lines_of(rough)))
    assert stats_of(rough)["audit_pairs"] == len(true)
    assert stats_of(rough)["audit_recall"] == len(true & found) / len(true) < len(found) / len(true)


def test_the_transform_gives_the_definition():
    options, pipeline = {"top": 2, "one_to_one": True, "keep_unmatched": True}, runner.new_pipeline()
    sides = tuple(
        pipeline | name >> beam.Create([(row, value.tolist()) for row, value in enumerate(values)], reshuffle=False)
        for name, values in (("Left", LEFT), ("Right", RIGHT))
    )
    pairs = sides | beamjoin.SimilarityJoin(L1, recall=1, partitions=4, **options) | beam.Reshuffle()
    found = outputs({"pairs": pairs})["pairs"]
    assert sorted(map(tuple, found)) == matched(near_pairs(RIGHT), L1, len(LEFT), False, **options)


def test_rounds_shrink_the_greedy_pass_and_change_nothing(monkeypatch):
    pairs = near_pairs(None)
    monkeypatch.setattr(one_to_one, "MOST_GREEDY_PAIRS", len(pairs) // 4)
    np.save("left.npy", LEFT)
    run("join left.npy --metric l1 --radius 2 --recall 1 --one-to-one -o out.parquet --experiments=beamjoin_shrink=100")
    assert lines_of(pq.read_table("out.parquet")) == matched(pairs, L1, len(LEFT), True, one_to_one=True)


def test_too_many_pairs_for_one_greedy_pass_are_refused(monkeypatch):
    monkeypatch.setattr("beamjoin.matching.one_to_one.MOST_GREEDY_PAIRS", 100)
    with pytest.raises(beamjoin.InputError, match=r"at most 100 pairs.*--top K"):
        beamjoin.join(LEFT, metric=L1, one_to_one=True)


@pytest.mark.parametrize("right", [None, RIGHT], ids=["one table", "two tables"])
def test_carried_columns_keep_their_types_and_values(right):
    def table(values, extra):
        rows = range(len(values))
        columns = {
            "id": rows,
            "point": values.tolist(),
            "Code": [f"00{row}" if row % 5 else None for row in rows],
            "price": [decimal.Decimal(row) / 100 for row in rows],
            "day": [datetime.date.fromordinal(700_000 + row) for row in rows],
            "kind": pa.array([f"k{row % 3}" for row in rows]).dictionary_encode(),
            extra: [{"tags": [extra] * (row % 3)} for row in rows],
        }
        return pa.table(columns)

    tables = [table(LEFT, "ours")] + ([] if right is None else [table(right, "theirs")])
    pq.write_table(tables[0], "left.parquet", row_group_size=70)
    options = {"top": 2, "keep_unmatched": True}
    result = beamjoin.join(
        "left.parquet", *tables[1:], metric=L1, column="point", recall=1, carry=["code", "*"], **options
    )
    expected = matched(near_pairs(right), L1, len(LEFT), right is None, **options)
    assert [line[:3] for line in lines_of(result)] == expected
    assert result.column_names[3:7] == ["left_Code", "right_Code", "left_point", "right_point"]
    assert len(result.column_names) == 3 + 2 * 6
    for side, (prefix, source) in enumerate([("left_", tables[0]), ("right_", tables[-1])]):
        for name in source.column_names:
            wanted = source[name].take(pa.array([line[side] for line in expected]))
            assert result[prefix + name].to_pylist() == wanted.to_pylist()
            assert name == "kind" or result[prefix + name].type == wanted.type


def test_cluster_carries_columns():
    rows = list(range(200))
    table = pa.table({"point": [[10.0 * (row % 7)] for row in rows], "note": [f"row {row}" for row in rows]})
    clusters = beamjoin.cluster(table, metric=L1, column="point", recall=1, carry="no*").to_pydict()
    assert clusters == {"id": rows, "cluster": [row % 7 for row in rows], "note": table["note"].to_pylist()}


@pytest.mark.parametrize("theirs", ["7,=Acme Hardware,0.10\n8,@Blue Door,1e3\n", ""], ids=["rows", "no rows"])
def test_the_command_writes_a_table_for_a_spreadsheet(theirs):
    Path("a.csv").write_text("id,name\n001,Acme Hardware Store\n002,\n003,Acme Hardware\n004,The Blue Door\n")
    Path("b.csv").write_text("id,name,price\n" + theirs)
    run(f"join a.csv b.csv {NAMES} --one-to-one --keep-unmatched --carry * -o out.csv --report r.html --stats s.json")
    header, *lines = (line[:2] + line[3:] for line in read_csv("out.csv", "utf-8-sig"))
    assert header == ["left_id", "right_id", "left_name", "right_name", "right_price"]
    expected = [
        ["001", "", "Acme Hardware Store", "", ""],
        ["002", "", "", "", ""],
        ["003", "7", "Acme Hardware", "'=Acme Hardware", "0.10"],
        ["004", "8", "The Blue Door", "'@Blue Door", "1e3"],
    ]
    assert lines == [line if theirs else [line[0], "", line[2], "", ""] for line in expected]
    assert json.loads(Path("s.json").read_text())["unmatched_rows"] == (2 if theirs else 4)


def test_dedup_keeps_the_greatest_of_each_block():
    names = ["Acme Hardware", "acme hardware!", "ACME Hardware", "Acme Hardware"]
    table = pa.table({"name": names, "town": ["a", "a", "a", "b"], "Year": ["999", "2001", "", "5"]})
    kept = beamjoin.dedup(table, threshold=0.9, tokens="chars:3", column="name", block_on="town", keep="max:year")
    assert kept["Year"].to_pylist() == ["2001", "5"]


def test_the_transform_takes_blocks_and_an_order_from_the_columns_of_tables():
    new = pa.table({"id": [1, 2, 3, 4], "value": [[0.0]] * 4, "town": list("aabc"), "year": [1, 3, 2, 9]})
    old, pipeline = pa.table({"id": [1], "value": [[1.0]], "city": ["c"]}), runner.new_pipeline()
    sides = tuple(pipeline | name >> beam.Create([table], reshuffle=False) for name, table in (("N", new), ("O", old)))
    kept = sides | beamjoin.Deduplicate(L1, keep="max:year", block_on="town", right_block_on="city", as_blocks=True)
    assert pa.concat_tables(outputs({"kept": kept}, runner.run)["kept"])["id"].to_pylist() == [2, 3]


def test_count_counts_the_chosen_pairs(capfd):
    np.save("left.npy", LEFT)
    run("join left.npy --metric l1 --radius 2 --recall 1 --top 2 --count")
    assert int(capfd.readouterr().out) == len(matched(near_pairs(None), L1, len(LEFT), True, top=2))


@pytest.mark.parametrize(
    ("command", "reason"),
    [
        ("join --count --carry name", "only the number of pairs, so it cannot go with --carry"),
        ("join --count --keep-unmatched", "only the number of pairs, so it cannot go with --keep-unmatched"),
        ("join --top 0", "top must be a whole number of 1 or more"),
        ("join --carry nmae", "cannot carry 'nmae': no input has such a column; there are 'id', 'name'"),
        ("dedup --keep max:year", "--keep max:year must name one column; there are 'id', 'name'"),
        ("dedup --keep best", "keep must be one of first, longest, max:COLUMN, min:COLUMN"),
        ("dedup --only-against", "so it needs --against OLD"),
        ("dedup --against a.csv --only-against --keep longest", "--keep would decide nothing"),
        ("cluster --top 1", "--top is an option of join, not of cluster"),
        ("dedup --carry name", "--carry is an option of join and cluster, not of dedup"),
    ],
)
def test_what_cannot_be_done_is_refused_with_the_reason(command, reason, capfd):
    Path("a.csv").write_text("id,name\n1,Acme\n")
    run(f"{command} a.csv {NAMES}", status=2)
    assert reason in capfd.readouterr().err


@pytest.mark.skipif(not (DATA / "abt-buy").exists(), reason="needs the Abt-Buy tables")
def test_one_to_one_finds_the_labelled_products(monkeypatch):
    monkeypatch.undo()
    folder, metric = DATA / "abt-buy", beamjoin.Jaccard(0.2, tokens="chars:3")
    result = beamjoin.join(folder / "Abt.csv", folder / "Buy.csv", metric=metric, column="name", one_to_one=True)
    found = {(str(left), str(right)) for left, right, _ in lines_of(result)}
    true = set(map(tuple, read_csv(next(folder.glob("*Mapping*")))[1:]))
    assert 2 * len(found & true) / (len(found) + len(true)) >= 0.81
