"""NumPy's archives of arrays, each of which is a column, and SciPy's sparse matrices. Nothing is ever unpickled."""

from __future__ import annotations

import zipfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any, BinaryIO

import pyarrow as pa

from beamjoin.errors import InputError
from beamjoin.read import npy
from beamjoin.read.batches import RawBatch, TableBatch
from beamjoin.read.columns import Names, listed
from beamjoin.read.layout import PREVIEW_ROWS, Layout, Preview
from beamjoin.read.matrices import SparseRows
from beamjoin.read.reader import Reader
from beamjoin.storage import access
from beamjoin.storage.access import File, FileRange
from beamjoin.values import arrow

_SPARSE_MEMBERS = {"format.npy", "shape.npy", "data.npy"}


class NpzReader(Reader):
    """The reader of .npz archives: named arrays, or a SciPy sparse matrix."""

    def previews(self, file: File) -> Iterator[Preview]:
        with _opened(file) as (stream, archive):
            if _is_sparse(archive):
                yield _matrix(stream, file).preview()
                return
            for table in self._tables(archive, file, access.BATCH_BYTES // 16):
                columns = [arrow.plain(column)[:PREVIEW_ROWS] for column in table.columns]
                yield Preview(file.shown, table.schema, columns, is_free_text=len(columns) == 1)

    def partial_schemas(self, file_range: FileRange) -> Iterator[pa.Schema]:
        with _opened(file_range.file) as (stream, archive):
            is_sparse = _is_sparse(archive)
            yield from [_matrix(stream, file_range.file).schema] if is_sparse else super().partial_schemas(file_range)

    def batches(self, file_range: FileRange, layout: Layout) -> Iterator[RawBatch]:
        first_row = 0
        with _opened(file_range.file) as (stream, archive):
            if _is_sparse(archive):
                yield from _matrix(stream, file_range.file).batches(layout)
                return
            for table in filter(len, self._tables(archive, file_range.file, access.BATCH_BYTES)):
                yield TableBatch(table, file_range.file.shown, range(first_row, first_row + len(table)))
                first_row += len(table)

    def _tables(self, archive: zipfile.ZipFile, file: File, size: int) -> Iterator[pa.Table]:
        """The arrays that are as long as the compared one, side by side."""
        with ExitStack() as stack:
            members = [name for name in archive.namelist() if name.endswith(".npy")]
            streams: dict[str, Any] = {name[:-4]: stack.enter_context(archive.open(name)) for name in members}
            headers, refusals = {}, {}
            for name, stream in streams.items():
                try:
                    headers[name] = npy.read_header(stream, f"{file.shown}, array {name!r},")
                except InputError as error:
                    refusals[name] = error
            names = Names(list(streams), file.shown)
            named = [names.names[index] for name in self.options.named for index in names.expand(name)]
            for name in named or ([] if headers else streams):
                if name in refusals:
                    raise refusals[name]
            lengths = {headers[name].shape[0] for name in named or headers}
            if len(lengths) != 1:
                raise InputError(f"{file.shown} has the arrays {listed(list(streams))}; choose one with --column")
            headers = {name: header for name, header in headers.items() if header.shape[0] in lengths}
            stride = max(1, size // max(1, sum(header.row_bytes for header in headers.values())))
            columns = [npy.streamed(streams[name], header, stride, file.shown) for name, header in headers.items()]
            for parts in zip(*columns, strict=True):
                yield pa.Table.from_arrays([arrow.from_numpy(rows) for rows in parts], list(headers))


def _is_sparse(archive: zipfile.ZipFile) -> bool:
    return set(archive.namelist()) >= _SPARSE_MEMBERS


def _matrix(stream: BinaryIO, file: File) -> SparseRows:
    try:
        import scipy.sparse
    except ImportError:
        raise InputError(f"{file.shown} is a sparse matrix, and reading it needs SciPy: pip install scipy") from None
    stream.seek(0)
    matrix = scipy.sparse.load_npz(stream)
    if hasattr(matrix, "check_format"):
        matrix.check_format(full_check=True)
    return SparseRows.of(matrix, file.shown)


@contextmanager
def _opened(file: File) -> Iterator[tuple[BinaryIO, zipfile.ZipFile]]:
    with access.opened(file) as stream:
        try:
            with zipfile.ZipFile(stream) as archive:
                yield stream, archive
        except InputError:
            raise
        except (zipfile.BadZipFile, zlib.error, EOFError, KeyError, ValueError, NotImplementedError) as error:
            raise InputError(f"cannot read {file.shown} as .npz: {error}") from None
