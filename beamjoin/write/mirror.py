"""``--keep-layout``: an output folder with a file for each file of the input, in that file's own form."""

from __future__ import annotations

import os
from dataclasses import replace
from typing import Any

import pyarrow as pa

from beamjoin.errors import InputError
from beamjoin.forks import cached_property
from beamjoin.read.csv.header import has_names
from beamjoin.read.source import FileSource
from beamjoin.storage import access, locations
from beamjoin.storage.access import File
from beamjoin.write.format import Encoded, Encoding
from beamjoin.write.formats import EXTENSIONS, encoding_for
from beamjoin.write.ipc import Arrow
from beamjoin.write.text import Delimited

#: Without these, Hugging Face's ``load_from_disk`` would not know the folder.
_COMPANIONS = ("state.json", "dataset_info.json", "dataset_dict.json")
_LOOKED_AT = 4096


class _Nothing(Encoding):
    """The encoding of a document, whose segment only says that it is kept."""

    streams = False

    def encode(self, table: pa.Table) -> Encoded:
        return Encoded([])


class Mirror:
    """The files of one input. It is small to pickle, however many they are."""

    def __init__(self, source: FileSource) -> None:
        self.are_documents = source.format == "documents"
        if not self.are_documents and source.format not in EXTENSIONS.values():
            raise InputError(f"--keep-layout cannot write {source.format} files; leave it out, and name a format")
        self._source = source
        self.companions: dict[str, File] = {}
        if source.format == "arrow" and source.files[0].path != source.listing.path:
            self.companions = _companions_of(source.files)
        self._encodings: dict[str, Encoding] = {}

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "files"}

    @cached_property
    def files(self) -> dict[str, File]:
        """By their names, which are those of the output's files too."""
        return {file.name: file for file in self._source.files} | self.companions

    def to_copy(self, name: str) -> File | None:
        """The input's file, if it is kept as it is."""
        file = self.files[name]
        if not (self.are_documents or name in self.companions or not file.size):
            return None
        if access.stamp(file) != file.stamp:
            raise InputError(f"{file.shown} changed after the job had started")
        return file

    def schema_of(self, name: str) -> pa.Schema:
        return pa.schema([]) if self.encoding_of(name).verbatim else self._source.reader.own_schema(self.files[name])

    def encoding_of(self, name: str) -> Encoding:
        if name not in self._encodings:
            self._encodings[name] = self._encoding_of(self.files[name])
        return self._encodings[name]

    def _encoding_of(self, file: File) -> Encoding:
        format = self._source.format
        if self.are_documents:
            return _Nothing("documents")
        with access.unpacked(file) as stream:
            start = stream.read(_LOOKED_AT)
        if format in ("json", "jsonl"):
            is_array = start.lstrip(b"\xef\xbb\xbf\xff\xfe\0 \t\r\n").startswith(b"[")
            format = "json" if is_array and not {"jsonl", "ndjson"} & set(file.name.lower().split(".")) else "jsonl"
        encoding = encoding_for(format, access.compression_of(file), self._source.format)
        if isinstance(encoding, Arrow):
            return replace(encoding, as_stream=not start.startswith(b"ARROW1"))
        if isinstance(encoding, Delimited):
            reader: Any = self._source.reader
            if dialect := reader.dialect_of(file):
                header = has_names(reader.own_schema(file))
                return replace(
                    encoding, delimiter=dialect.delimiter, header=header, quotes=not reader.options.no_quotes
                )
        return encoding


def _companions_of(files: list[File]) -> dict[str, File]:
    root = files[0].path.removesuffix(files[0].name)
    folders = {"", *(os.path.dirname(file.name) for file in files)}
    names = [os.path.join(folder, name) for folder in sorted(folders) for name in _COMPANIONS]
    found = {name: root + name for name in names if locations.exists(root + name)}
    return {name: access.list_files(path, path, False)[0]._replace(name=name) for name, path in found.items()}
