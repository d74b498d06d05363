"""Seeded random input for the cutters and parsers, held against Python's own."""

import contextlib
import csv
import io
import json
import random

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from reading import BITS, CURVES, SETS, VECTORS, listed, read, shrink, write

from beamjoin.errors import InputError
from beamjoin.values import to_points

SEED, ROUNDS = 0, 30


def garble(rng, alphabet, most):
    return "".join(rng.choices(alphabet, k=rng.randint(0, most)))


def test_every_line_is_read_once_however_the_file_is_cut(tmp_path, monkeypatch):
    rng = random.Random(SEED)
    for _ in range(ROUNDS):
        content = garble(rng, ["a", "é", " ", "\n", "\r", "\r\n"], 40)
        shrink(monkeypatch, batch=rng.randint(1, 12), split=rng.randint(1, 30))
        path = write(tmp_path / "a.txt", content.encode(rng.choice(["utf-8", "utf-8-sig", "utf-16"])))
        assert read(path).values == content.splitlines()


def test_csv_agrees_with_pythons_writer(tmp_path, monkeypatch):
    rng = random.Random(SEED)
    alphabet = ["a", "é", " ", '"', ",", ";", "\t", "\n", "\r", "\r\n", "\ufeff"]
    for _ in range(ROUNDS):
        rows = [{"id": garble(rng, alphabet, 3) + "x", "text": garble(rng, alphabet, 8)} for _ in range(8)]
        content = io.StringIO()
        quoting = rng.choice([csv.QUOTE_ALL, csv.QUOTE_MINIMAL])
        writer = csv.DictWriter(content, ["id", "text"], delimiter=rng.choice(",;\t"), quoting=quoting)
        writer.writeheader()
        writer.writerows(rows)
        shrink(monkeypatch, batch=rng.choice([1, 9, 40, 1000]))
        assert read(write(tmp_path / "a.csv", content.getvalue()), whole_rows=True).rows == rows


def test_broken_csv_reads_the_same_however_it_is_cut(tmp_path, monkeypatch):
    rng = random.Random(SEED)
    for _ in range(ROUNDS):
        header = rng.choice(["id,text\n", "id, text\n"])
        path = write(tmp_path / "a.csv", header + garble(rng, ["a", "a", " ", '"', '"', ",", ",", "\n", "\r\n"], 50))
        results = []
        for batch in (1000, rng.randint(1, 10)):
            shrink(monkeypatch, batch)
            result = read(path, columns=["text"], delimiter=",", skip_bad=True)
            results.append((result.ids, result.values, result.bad))
        assert results[0] == results[1]


def random_json(rng, depth=0):
    makers = [
        lambda: garble(rng, ["a", "é", "😀", '"', "\\", "[", "]", "{", "}", ",", "\n"], 6),
        lambda: rng.choice([None, True, 0.5, -1, 1 << 63]),
        lambda: [random_json(rng, depth + 1) for _ in range(rng.randint(0, 2))],
        lambda: {rng.choice("ab"): random_json(rng, depth + 1) for _ in range(rng.randint(0, 2))},
    ]
    return makers[0]() if depth < 0 else rng.choice(makers[: 2 if depth > 2 else 4])()


def test_json_arrays_agree_with_pythons_writer(tmp_path, monkeypatch):
    rng = random.Random(SEED)
    for _ in range(ROUNDS):
        rows = [{"more": random_json(rng), "text": random_json(rng, -1)} for _ in range(5)]
        content = json.dumps(rows, indent=rng.choice([None, 1]), ensure_ascii=rng.random() < 0.5)
        shrink(monkeypatch, batch=rng.choice([3, 10, 50, 1000]))
        result = read(write(tmp_path / "a.json", content), columns=["text"], whole_rows=True)
        assert list(map(json.loads, result.raw)) == rows
        assert result.values == [row["text"] for row in result.rows] == [row["text"] for row in rows]


def test_a_json_line_is_good_exactly_when_python_can_parse_it(tmp_path, monkeypatch):
    rng = random.Random(SEED)
    for _ in range(ROUNDS):
        content = "".join(json.dumps({"text": "a", "more": random_json(rng)}) + "\n" for _ in range(6))
        at = rng.randrange(len(content))
        noise = rng.choice(["", "\n", "\0", "{", "}", "]", '"', "\\", ",", "null", " "])
        content = content[:at] + noise + content[at + rng.randint(0, 2) :]
        bad = []
        for number, line in enumerate(content.split("\n"), 1):
            try:
                row = json.loads(line.strip() or "{}")
                json.dumps(row, ensure_ascii=False).encode()
                row.keys()
            except (ValueError, AttributeError):
                bad.append(number)
        shrink(monkeypatch, batch=rng.choice([20, 1000]), split=rng.choice([50, 1000]))
        assert read(write(tmp_path / "a.jsonl", content), columns=["text"], skip_bad=True).bad_lines == bad


@pytest.mark.parametrize(("kind", "metric"), [("vector", VECTORS), ("curve", CURVES), ("bits", BITS), ("set", SETS)])
def test_a_cell_means_the_same_to_the_fast_parser_and_to_the_slow(kind, metric):
    rng = random.Random(SEED)
    alphabet = ["1", "1", "25", "0.5", "e", "f", "-", "+", ".", ",", ", ", " ", ";", "[", "]", "nan", "'", "0x"]
    good = 0
    for _ in range(200):
        cell = rng.choice(["{}", "[{}]"]).format(garble(rng, alphabet, 4))
        fast, slow = (to_points(values, kind, metric) for values in (pa.array([cell]), np.array([cell], object)))
        assert (listed(fast.points), fast.faults) == (listed(slow.points), slow.faults), cell
        good += not fast.faults
    assert 5 < good < 195


@pytest.mark.parametrize("name", ["a.csv", "a.jsonl", "a.json", "a.txt", "a.npy", "a.parquet"])
def test_damage_gives_a_result_or_a_message_that_names_the_file(tmp_path, name):
    rng = random.Random(SEED)
    path, rows = tmp_path / name, [{"id": row, "v": [row, 0.5]} for row in range(4)]
    np.save(tmp_path / "a.npy", np.ones((4, 2)))
    pq.write_table(pa.Table.from_pylist(rows), tmp_path / "a.parquet")
    write(tmp_path / "a.csv", "id,v\n" + '1,"[1, 0.5]"\n' * 4)
    write(tmp_path / "a.jsonl", "\n".join(map(json.dumps, rows)))
    write(tmp_path / "a.json", json.dumps(rows, indent=1))
    write(tmp_path / "a.txt", "1 0.5\n" * 4)
    clean = path.read_bytes()
    assert len(read(path, VECTORS).points) == 4
    for _ in range(ROUNDS):
        damaged = bytearray(clean)
        for _ in range(rng.randint(1, 3)):
            damaged[rng.randrange(len(clean))] = rng.choice([rng.randrange(256), rng.choice(clean)])
        write(path, bytes(damaged))
        with refusal_naming(name):
            read(path, rng.choice([None, VECTORS]), skip_bad=rng.random() < 0.5, whole_rows=rng.random() < 0.5)


@contextlib.contextmanager
def refusal_naming(name):
    try:
        yield
    except InputError as error:
        assert name in str(error)
