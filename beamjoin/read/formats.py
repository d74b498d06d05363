"""Telling an input's format from its names and first bytes."""

from __future__ import annotations

import fnmatch
import importlib
import os
from collections.abc import Sequence

from beamjoin.errors import LOG, InputError
from beamjoin.read import text, unsupported
from beamjoin.read.options import FORMATS, ReadOptions
from beamjoin.read.reader import Reader
from beamjoin.storage import access
from beamjoin.storage.access import File
from beamjoin.values.kinds import Kinds

_EXTENSIONS = {
    ".csv": "csv",
    ".tsv": "tsv",
    ".tab": "tsv",
    ".jsonl": "jsonl",
    ".ndjson": "jsonl",
    ".json": "json",
    ".parquet": "parquet",
    ".pq": "parquet",
    ".arrow": "arrow",
    ".arrows": "arrow",
    ".feather": "arrow",
    ".ipc": "arrow",
    ".npy": "npy",
    ".npz": "npz",
    ".txt": "lines",
    ".dat": "lines",
    ".xlsx": "xlsx",
    ".xlsm": "xlsx",
}
_MAGIC = {b"PAR1": "parquet", b"\x93NUMPY": "npy", b"ARROW1": "arrow", b"\xff\xff\xff\xff": "arrow"}
# Each is imported only when it is needed, with the libraries behind it.
_READERS = {
    "csv": "csv.reader.DelimitedReader",
    "tsv": "csv.reader.DelimitedReader",
    "jsonl": "json.reader.JsonReader",
    "json": "json.reader.JsonReader",
    "parquet": "parquet.ParquetReader",
    "arrow": "ipc.ArrowReader",
    "npy": "npy.NpyReader",
    "npz": "npz.NpzReader",
    "lines": "lines.LinesReader",
    "documents": "documents.DocumentsReader",
    "xlsx": "xlsx.XlsxReader",
}


def reader_for(options: ReadOptions, files: Sequence[File] = (), kinds: Kinds = None) -> Reader:
    if options.format == "npy" and len(files) > 1:
        from beamjoin.read import items

        if items.are_items(files, options, kinds):
            return items.ItemsReader(options)
    module, name = _READERS[str(options.format)].rsplit(".", 1)
    reader: Reader = getattr(importlib.import_module(f"beamjoin.read.{module}"), name)(options)
    return reader


def _extension(file: File) -> str:
    stem, extension = os.path.splitext(file.name.lower())
    return os.path.splitext(stem)[1] if extension in access.COMPRESSED_EXTENSIONS else extension


def data_pattern(path: str, files: Sequence[File], options: ReadOptions) -> str | None:
    """For a folder that Hugging Face's ``save_to_disk`` wrote, the pattern of the files that hold its rows."""
    names = {os.path.basename(file.name) for file in files}
    if options.format not in (None, "arrow") or "state.json" not in names:
        if options.format != "documents" and os.path.isdir(os.path.join(path, "_delta_log")):
            LOG.warning(
                f"{path} is a Delta table, and all its files are read, also those of deleted rows; "
                "export its current rows as Parquet"
            )
        return None
    shards = "data-*.arrow" if any(fnmatch.fnmatchcase(name, "data-*.arrow") for name in names) else "dataset.arrow"
    if shards == "dataset.arrow" and shards not in names:
        return None
    is_split = not any(file.name == "state.json" for file in files)
    return f"{path.rstrip('/')}/{'**/' * is_split}{shards}"


def detect_format(files: Sequence[File], options: ReadOptions, shown: str) -> str:
    """The one format of all these files."""
    # One file stands for all that share its extension; the largest, since an empty shard shows nothing.
    examples = {_extension(file): file for file in sorted(files, key=lambda file: file.size)}
    if len(files) > 1 and len(examples) > 1:
        examples = {extension: file for extension, file in examples.items() if file.size} or examples
    found = {_format_of(file, options, len(files) > 1): file for file in examples.values()}
    if len({_READERS[each] for each in found}) > 1:
        one, other, *_ = (file.name for file in found.values())
        raise InputError(
            f"{shown} mixes formats, as in {one} and {other}: choose files with a pattern such as "
            f"'*{os.path.splitext(one)[1]}', or pass --format documents to compare whole files"
        )
    return next(iter(found), "csv")


def _format_of(file: File, options: ReadOptions, is_one_of_many: bool) -> str:
    extension = _extension(file)
    named = _EXTENSIONS.get(extension)
    if named == "lines" and (
        options.delimiter or options.no_header or set(options.named) - {"text"} or options.id_column
    ):
        return "csv"
    if named == "arrow" and file.size and (what := unsupported.refusal(start=text.read_head(file, options, 16).data)):
        raise InputError(f"{file.shown} is {what}")
    if named is not None:
        return named
    start = text.read_head(file, options, 4096).data
    for magic, known in _MAGIC.items():
        if start.startswith(magic):
            return known
    if what := unsupported.refusal(extension) or unsupported.refusal(start=start):
        raise InputError(f"{file.shown} is {what}")
    if start.lstrip().startswith((b'{"', b'{ "', b"[{", b"[\n", b"[\r")) or not start:
        return "json"
    if options.delimiter or options.named or options.no_header:
        return "csv"
    if is_one_of_many:
        raise InputError(f"cannot tell the format of {file.shown}; to compare whole files pass --format documents")
    raise InputError(f"cannot tell the format of {file.shown}; pass --format with one of {', '.join(FORMATS)}")
