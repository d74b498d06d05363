"""What all text formats share: encodings, line ends, compression, splits and the limit on a row."""

import bz2
import codecs
import gzip
import json
import lzma
import tracemalloc
from pathlib import Path

import pyarrow as pa
import pytest
from reading import read, sets_of, shrink, write

from beamjoin.errors import InputError
from beamjoin.values import limits

SHARED = Path(__file__).parents[3] / "shared" / "data"
TEXTS = ["plain words", "café crème – déjà vu", "Größe 5 €", "the end"]
EXTENSIONS = ["txt", "csv", "tsv", "jsonl", "json"]


def render(extension, texts):
    rows = [json.dumps({"id": row, "text": text}, ensure_ascii=False) for row, text in enumerate(texts)]
    lines = {
        "txt": texts,
        "csv": ["id,text", *(f"{row},{text}" for row, text in enumerate(texts))],
        "tsv": ["id\ttext", *(f"{row}\t{text}" for row, text in enumerate(texts))],
        "jsonl": rows,
        "json": ["[", ",\n".join(rows), "]"],
    }[extension]
    return "\n".join(lines) + "\n"


def line_of(extension, row):
    return row + (1 if extension in ("txt", "jsonl") else 2)


SAVED = {
    "utf-8": str.encode,
    "mark": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.encode("utf-16"),
    "utf-16-be": lambda text: codecs.BOM_UTF16_BE + text.encode("utf-16-be"),
    "utf-16 unmarked": lambda text: text.encode("utf-16-le"),
    "utf-32": lambda text: text.encode("utf-32"),
    "cp1252": lambda text: text.encode("cp1252"),
    "crlf": lambda text: text.replace("\n", "\r\n").encode(),
    "cr": lambda text: text.replace("\n", "\r").encode(),
    "mixed": lambda text: text.replace("\n", "\r", 1).replace("\n", "\r\n", 1).encode(),
    "unended": lambda text: text.rstrip().encode(),
    "gzip": lambda text: gzip.compress(text.encode()),
    "gzip members": lambda text: gzip.compress(text[:9].encode()) + gzip.compress(text[9:].encode()),
    "gzip utf-16": lambda text: gzip.compress(text.encode("utf-16")),
    "zstd frames": lambda text: b"".join(pa.compress(half.encode(), "zstd", True) for half in (text[:9], text[9:])),
    "bz2": lambda text: bz2.compress(text.encode()),
    "xz": lambda text: lzma.compress(text.encode()),
}


@pytest.mark.parametrize("extension", EXTENSIONS)
@pytest.mark.parametrize("saved", SAVED)
def test_however_a_file_is_saved_it_reads_the_same(tmp_path, monkeypatch, extension, saved):
    path = write(tmp_path / f"a.{extension}", SAVED[saved](render(extension, TEXTS)))
    assert read(path).points == sets_of(*TEXTS)
    shrink(monkeypatch, batch=7, split=20)
    assert read(path).values == TEXTS


@pytest.mark.parametrize("extension", EXTENSIONS)
@pytest.mark.parametrize("content", [b"", b"\n", codecs.BOM_UTF8, gzip.compress(b"", mtime=0)])
def test_a_file_with_nothing_in_it_succeeds(tmp_path, extension, content):
    result = read(write(tmp_path / f"a.{extension}", content), whole_rows=True)
    assert result.values == ([""] if (extension, content) == ("txt", b"\n") else [])


@pytest.mark.parametrize("extension", EXTENSIONS)
@pytest.mark.parametrize("end", ["\n", "\r\n"])
def test_a_bad_row_has_its_true_line_in_any_split(tmp_path, monkeypatch, extension, end):
    shrink(monkeypatch, batch=100, split=300)
    texts = [f"né {row}" + " BAD" * (row in (70, 99)) for row in range(100)]
    content = render(extension, texts).replace("\n", end).encode().replace(b"BAD", b"\xe9")
    path = write(tmp_path / f"a.{extension}", content)
    with pytest.raises(InputError, match=rf"a\.{extension}, line {line_of(extension, 70)}: .*not valid Unicode"):
        read(path)
    result = read(path, skip_bad=True)
    assert result.bad_lines == [line_of(extension, 70), line_of(extension, 99)]
    assert "né 70 \\xe9" in result.bad[0]["text"]
    assert list(map(int, result.ids)) == [row for row in range(100) if row not in (70, 99)]
    assert (len(result.source.splits()) > 1) == (extension in ("txt", "jsonl"))


@pytest.mark.parametrize("codec", ["cp1251", "shift_jis", "gb18030"])
def test_another_script_is_not_taken_for_western(tmp_path, codec):
    texts = ["привет мир", "добрый день"]
    path = write(tmp_path / "a.csv", render("csv", texts).encode(codec))
    with pytest.raises(InputError, match=r"line 2: .*--encoding"):
        read(path)
    assert read(path, encoding=codec).values == texts


def test_a_guessed_encoding_is_announced_and_can_be_forbidden(tmp_path, caplog):
    path = write(tmp_path / "a.txt", b"filler\n" * 50_000 + b"caf\xe9\n")
    assert read(path).values[-1] == "café"
    assert "Windows-1252" in caplog.messages[0]
    assert read(path, encoding="utf-8", skip_bad=True).bad_lines == [50_001]


def test_a_broken_character_in_utf16_spoils_only_its_row(tmp_path):
    path = write(tmp_path / "a.txt", "one\nt\ud800o\nthree\n".encode("utf-16", "surrogatepass"))
    result = read(path, skip_bad=True)
    assert (result.values, result.bad_lines) == (["one", "three"], [2])


@pytest.mark.parametrize(
    "options", [{"encoding": "klingon"}, {"encoding": "zip"}, {"delimiter": "ab"}, {"format": "x"}]
)
def test_a_wrong_option_is_refused(tmp_path, options):
    with pytest.raises(InputError, match=next(iter(options))):
        read(write(tmp_path / "a.csv", "a\n"), **options)


@pytest.mark.parametrize("saved", ["gzip", "zstd frames", "bz2", "xz"])
def test_a_compressed_file_that_is_cut_short_is_refused(tmp_path, saved):
    path = write(tmp_path / "a.txt", SAVED[saved](render("txt", TEXTS))[:-5])
    with pytest.raises(InputError, match="cut short"):
        read(path, skip_bad=True)


@pytest.mark.parametrize("extension", EXTENSIONS)
def test_a_row_past_the_limit_is_refused_without_being_held(tmp_path, monkeypatch, extension):
    monkeypatch.setattr(limits, "ROW_BYTES", 1 << 19)
    shrink(monkeypatch, batch=1 << 16)
    content = render(extension, ["one", "two", "x" * (24 << 20), "four"]).encode()
    path = write(tmp_path / f"a.{extension}.zst", pa.compress(content, "zstd", True))
    tracemalloc.start()
    with pytest.raises(InputError, match=f"line {line_of(extension, 2)}: the row is larger than the limit"):
        read(path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 << 20
    if extension != "json":
        result = read(path, skip_bad=True)
        assert (result.values, result.bad_lines) == (["one", "two", "four"], [line_of(extension, 2)])


def test_a_blank_line_is_an_empty_row_and_lines_are_kept_as_they_are(tmp_path):
    result = read(write(tmp_path / "a.dat", ' a "b\n\nc\u2028d\x0c\n'), whole_rows=True)
    assert result.empty == [False, True, False]
    assert result.raw == [b' a "b', b"", "c\u2028d\x0c".encode()]


@pytest.mark.skipif(not SHARED.exists(), reason="needs ../shared")
@pytest.mark.parametrize(
    ("name", "columns", "rows", "word"),
    [
        ("dblp-acm/DBLP2.csv", ["authors"], 2616, "Jürgen"),
        ("dblp-acm/ACM.csv", ["title"], 2294, "WASA2"),
        ("abt-buy/Abt.csv", ["name", "description"], 1081, "®"),
        ("abt-buy/Buy.csv", ["name"], 1092, "Linksys"),
    ],
)
def test_published_files_need_no_flags(name, columns, rows, word):
    values = read(SHARED / name, columns=columns).values
    assert len(values) == rows
    assert any(word in value for value in values)
