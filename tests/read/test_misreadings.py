"""Inputs that are easy to misread, through the functions and through the program."""

import csv
import io
import json
import logging
import subprocess
import sys
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
import pytest
from reading import write

import beamjoin
from beamjoin.errors import InputError

RANDOM = np.random.default_rng(5)
BITS = (RANDOM.random((35, 256)) < 0.2).astype(int)
BITS = np.concatenate([BITS, BITS[:5] | (np.arange(256) < 3)])
FIVE_PAIRS = [(row, 35 + row) for row in range(5)]
VECTORS = RANDOM.normal(size=(2, 30)).astype(np.float32)[[0, 1, 0]]
EMBEDDINGS = RANDOM.integers(-128, 128, (2, 64))[[0, 1, 0]]
CHATS = [
    {"system": "Be brief.", "messages": [{"role": "user", "content": f"Tell me about {each}"}]}
    for each in ("owls", "tides", "owls")
]


def lines(key, values):
    return "".join(json.dumps(value if key is None else {key: value}) + "\n" for value in values)


def cells(values):
    return pd.DataFrame({"v": list(map(str, values))}).to_csv(index=False)


def npy(array):
    np.save(stream := io.BytesIO(), array)
    return stream.getvalue()


@dataclass
class Case:
    """With no `pairs`, the run is refused. `says` is in the refusal or a warning, or else in what is compared."""

    files: dict
    options: dict
    pairs: list | None
    says: str
    inputs: list = field(default_factory=list)
    summary: str = ""

    def written(self, folder):
        for name, content in self.files.items():
            write(folder / name, content)
        return [str(folder / name) for name in self.inputs or self.files]

    @property
    def flags(self):
        for name, value in self.options.items():
            for each in value if isinstance(value, list) else [value]:
                yield f"--{name.replace('_', '-')}" + ("" if each is True else f"={each}")


NEAR, JACCARD = {"threshold": 0.8}, {"metric": "jaccard", "threshold": 0.8}
HAMMING, L2, FRECHET = ({"metric": name, "radius": 1} for name in ("hamming", "l2", "frechet"))
POINTS = "trip,x,y\na,0,0\na,4,0\nb,0,1\nb,4,1\nc,9,9\n"
STRAY = 'id\tname\n1\t"Acme\n2\tBlue\n3\tBlue\n4\tTV 32"\n5\tOther\n'
HEADLESS = "Acme Hardware\nAcme Hardware\nBlue Door\n"
CASES = {
    "a side column": Case({"a.jsonl": lines(None, CHATS)}, NEAR, None, "--column messages.content"),
    "a chat": Case({"a.jsonl": lines(None, CHATS)}, NEAR | {"column": "messages.content"}, [(0, 2)], "as text"),
    "lists of bits": Case(
        {"a.jsonl": lines("fp", BITS.tolist())}, JACCARD, FIVE_PAIRS, 'column "fp", as 256 bits, by jaccard'
    ),
    "strings of bits": Case({"a.csv": cells("".join(map(str, row)) for row in BITS)}, JACCARD, FIVE_PAIRS, "256 bits"),
    "counts": Case({"a.npy": npy(RANDOM.poisson(2, (9, 40)).astype(np.uint32))}, JACCARD, None, "look like counts"),
    "int8 lists": Case({"a.jsonl": lines("v", EMBEDDINGS.tolist())}, NEAR, None, "--metric cosine"),
    "printed scalars": Case({"a.csv": cells(map(list, VECTORS))}, NEAR, [(0, 2)], "30 numbers, by cosine"),
    "lines of numbers": Case({"a.txt": "0.5 0.1 0.2\n-0.5 1 0\n0.5 0.1 0.21\n"}, NEAR, [(0, 2)], "by cosine"),
    "cut short": Case({"a.csv": cells(RANDOM.random((2, 1536)))}, NEAR, None, "gone"),
    "decimal hashes": Case({"a.csv": cells([-2, (1 << 64) - 1, 1 << 62])}, HAMMING, [(0, 1)], "64 bits"),
    "signed bytes": Case({"a.npy": npy(np.array([[-1, 0], [127, 0], [5, 5]], np.int8))}, HAMMING, [(0, 1)], "16 bits"),
    "a file for each": Case(
        {f"v/{n}.npy": npy(row) for n, row in enumerate(VECTORS)}, NEAR, [("0.npy", "2.npy")], "30 numbers", ["v"]
    ),
    "a point in each row": Case({"a.csv": POINTS}, FRECHET | {"column": ["x", "y"]}, None, "--curve-by"),
    "curves by a column": Case({"a.csv": POINTS}, FRECHET | {"curve_by": "trip"}, [("a", "b")], "2 dimensions"),
    "lossy numbers": Case({"a.npy": npy(np.array([0, 100]) + 17 * 10**17)}, L2 | {"radius": 10}, None, "more digits"),
    "decimal marks": Case(
        {"f/a.csv": "id;x;y\na;1,25;2,5\n", "f/b.csv": "id,x,y\nb,1.250,2.500\n"},
        L2 | {"column": ["x", "y"]},
        [("a", "b")],
        "by l2",
        ["f"],
    ),
    "a pattern": Case(
        {"a.csv": "id,x,y\n1,1,2\n", "b.csv": "id,y,x\n2,2,1\n"}, L2 | {"column": "*"}, [(1, 2)], 'columns "x" and "y"'
    ),
    "a header of data": Case(
        {"a.csv": HEADLESS}, NEAR, [], "--no-header", summary='Took "Acme Hardware" for the header'
    ),
    "no header": Case({"a.csv": HEADLESS}, NEAR | {"no_header": True}, [(0, 1)], 'column "0"'),
    "a stray quote": Case({"a.tsv": STRAY}, NEAR, [], "line 2: a quoted cell holds what look like whole rows"),
    "no quotes": Case({"a.tsv": STRAY}, NEAR | {"no_quotes": True, "row_ids": True}, [(1, 2)], "as text"),
    "a cell too many": Case(
        {"a.csv": "id,name,city,note\n0,Blue,York,\n1,Acme, Inc,Leeds,\n"}, NEAR | {"column": "name"}, [], "line 3"
    ),
    "lines above": Case(
        {"a.csv": "Report,Sales\nDate,2024-01-01\nid,name\n1,Acme\n2,Acme\n"},
        NEAR | {"column": "name"},
        [(1, 2)],
        "skipped 2 rows",
    ),
    "the hint": Case(
        {"a.txt": "What is 12 + 7?\nWhat is 12 - 7?\n"},
        NEAR,
        [(0, 1)],
        "as text",
        summary="case and punctuation are ignored",
    ),
}

# Beam is imported once, as the program imports it, and each command then runs in a copy of that process.
PROGRAM = """
import json, os, sys
from beamjoin import cli
from beamjoin.cli import commands
statuses = []
for folder, arguments in json.load(sys.stdin):
    if not (child := os.fork()):
        for number, name in ((1, "out"), (2, "err")):
            os.dup2(os.open(os.path.join(folder, name), os.O_WRONLY | os.O_CREAT), number)
        sys.argv[1:] = arguments
        cli.console()
    statuses.append(os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]))
print(json.dumps(statuses))
"""


def as_text(pairs):
    return sorted((str(left), str(right)) for left, right, *_ in pairs)


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    folders = [tmp_path_factory.mktemp("case") for _ in CASES]
    runs = [
        (str(folder), ["join", *case.written(folder), *case.flags])
        for folder, case in zip(folders, CASES.values(), strict=True)
    ]
    process = subprocess.run(
        [sys.executable, "-c", PROGRAM], input=json.dumps(runs), capture_output=True, text=True, check=True
    )
    return dict(zip(CASES, zip(folders, json.loads(process.stdout), strict=True), strict=True))


@pytest.mark.parametrize("name", CASES)
def test_through_the_program(finished, name):
    case, (folder, status) = CASES[name], finished[name]
    said = (folder / "err").read_text()
    assert (status, case.says in said, case.summary in said) == (2 if case.pairs is None else 0, True, True), said
    if case.pairs is not None:
        assert as_text(list(csv.reader((folder / "out").read_text().splitlines()))[1:]) == as_text(case.pairs)
        assert said.index("Comparing column") < said.index("Compared column")


@pytest.mark.parametrize("name", CASES)
def test_through_the_functions(tmp_path, caplog, name):
    case = CASES[name]
    if case.pairs is None:
        with pytest.raises(InputError, match=case.says):
            beamjoin.join(*case.written(tmp_path), **case.options)
        return
    with caplog.at_level(logging.INFO, "beamjoin"):
        pairs = beamjoin.join(*case.written(tmp_path), **case.options)
    assert as_text(row.values() for row in pairs.to_pylist()) == as_text(case.pairs)
    assert case.says in caplog.text
    assert json.loads(pairs.schema.metadata[b"beamjoin"])["compared"] in caplog.text


def test_kept_rows_keep_a_frames_index_and_all_points_of_a_curve():
    frame = pd.read_csv(io.StringIO(POINTS)).rename_axis("fix")
    kept = beamjoin.dedup(frame, curve_by="trip", **FRECHET)
    assert kept.to_pylist() == frame[frame.trip != "b"].reset_index().to_dict("records")
    stats = json.loads(kept.schema.metadata[b"beamjoin"])
    assert (stats["columns"], stats["kind"]) == (["x", "y"], "curve")


def test_the_names_of_files_are_compared_with_a_warning(tmp_path, caplog):
    beamjoin.join([str(write(tmp_path / name, "{}")) for name in ("a.jsonl", "b.jsonl")], **NEAR)
    assert "to read several files" in caplog.text
