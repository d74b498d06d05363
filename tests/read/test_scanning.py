"""The compiled scanner of lines and JSON, against Python's own."""

import json
import random
import re

import numpy as np

from beamjoin.kernels import scanning

LETTERS = [
    "a",
    "b" * 30,
    "c" * 61,
    " ",
    "é",
    "€",
    "😀",
    '"',
    "\\",
    "\\\\",
    "/",
    "\n",
    "\t",
    "\b",
    "\x01",
    "\x7f",
    "{",
    ",",
]
NOISE = [
    *'"\\{}[],: \t\r\n\0-+.eE01u',
    "",
    "null",
    "NaN",
    "-Infinity",
    "\\u",
    "\\ud83d",
    "\\ude00",
    '"s":"",',
    '"n":1,',
]
NUMBERS = [0, -1, 7, 10**18, 2**63 - 1, -(2**63), None]


def some_text(rng):
    return "".join(rng.choices(LETTERS, k=rng.choice([0, 1, 5, 40])))


def some_value(rng, depth=0):
    choice = rng.randrange(4 if depth < 3 else 2)
    if choice < 2:
        return some_text(rng) if choice else rng.choice([None, True, False, 0.5, -1e-7, 1e300, 2**70, 0, float("inf")])
    items = [some_value(rng, depth + 1) for _ in range(rng.randrange(3))]
    return items if choice == 2 else dict(zip("sn", items, strict=False))


def some_line(rng):
    members = {"s": some_text(rng), "é": some_text(rng), "n": rng.choice(NUMBERS), "other": some_value(rng)}
    if rng.random() < 0.03:
        members[rng.choice("sn")] = rng.choice([2**63, -(2**63) - 1, 10**19, some_value(rng)])
    row = dict(rng.sample(sorted(members.items()), rng.randint(0, 4)))
    separators = rng.choice([(",", ":"), (", ", ": "), (" ,\t", " : ")])
    return json.dumps(row, ensure_ascii=rng.random() < 0.5, separators=separators)


class Members(list):
    """An object's pairs, so that a repeated key shows."""


def expected(text):
    rows = []
    for line in filter(lambda line: line.strip(" \t"), re.split("[\r\n]", text)):
        try:
            members = json.loads(line, object_pairs_hook=Members)
            json.dumps(members, ensure_ascii=False).encode()
        except ValueError:
            return None
        if not isinstance(members, Members) or any([key for key, _ in members].count(key) > 1 for key in "sén"):
            return None
        s, e, n = map(dict(members).get, "sén")
        if not all(isinstance(each, str | None) for each in (s, e)):
            return None
        if n is not None and (type(n) is not int or not -(2**63) <= n < 2**63):
            return None
        rows.append((s, e, n))
    return rows


def scanned(text, takes_others=True, depth=200, commas=1000):
    keys = [key.encode() for key in "sén"]
    found = scanning.json_columns(text.encode(), keys, [True, True, False], takes_others, depth, commas)
    if found is None:
        return None

    def cell(row, numbers, present, data):
        if not present[row]:
            return None
        return int(numbers[row]) if data is None else bytes(data[numbers[row] : numbers[row + 1]]).decode()

    return [tuple(cell(row, *column) for column in found[1]) for row in range(found[0])]


def test_json_is_scanned_exactly_when_python_reads_it_and_as_python_does(rounds=6000, seed=1):
    rng, good = random.Random(seed), 0
    for _ in range(rounds):
        text = "".join(some_line(rng) + rng.choice(["\n", "\r\n", "\r", " \n\n"]) for _ in range(rng.randint(1, 3)))
        for _ in range(rng.randrange(3)):
            at = rng.randint(0, len(text))
            text = text[:at] + rng.choice(NOISE) + text[at + rng.choice([0, 0, 1, 2, len(text)]) :]
        rows = expected(text)
        assert scanned(text) == rows, text
        good += rows is not None
    assert rounds / 4 < good < rounds * 3 / 4


def test_the_scan_keeps_to_its_limits():
    assert scanned('{"a":[[1,2]],"n":3}', depth=3, commas=2) == [(None, None, 3)]
    assert scanned('{"a":[[1,2]],"n":3}', depth=2) is None
    assert scanned('{"a":[[1,2]],"n":3}', commas=1) is None
    assert scanned('{"a":1}', takes_others=False) is None
    assert scanned('{"a":' + "[" * 1_000_000) is None


def test_lines_are_those_of_splitlines():
    rng = random.Random(1)
    for _ in range(2000):
        data = b"".join(rng.choices([b"\n", b"\r", b"\r\n", b"\0", b"a", b"b" * 31], k=rng.randrange(30)))
        starts, stops = scanning.line_offsets(data)
        assert [data[start:stop] for start, stop in zip(starts, stops, strict=True)] == data.splitlines()
        assert scanning.count_lines(data) == len((data + b"a").splitlines()) - 1
        for end in (b"", b"\n"):
            offsets, copied = scanning.copy_lines(data, starts, stops, bool(end))
            assert bytes(copied) == b"".join(line + end for line in data.splitlines())
            assert np.diff(offsets).tolist() == [len(line + end) for line in data.splitlines()]


def test_characters_are_counted_as_python_counts_them():
    rng = random.Random(1)
    texts = [rng.choice([some_text(rng), "a" * rng.randrange(200)]) for _ in range(500)]
    offsets = np.cumsum([0, *(len(text.encode()) for text in texts)])
    data = np.frombuffer("".join(texts).encode(), np.uint8)
    assert scanning.count_characters(data, offsets).tolist() == list(map(len, texts))
