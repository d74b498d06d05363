"""A column of values as points of one kind, without the rows that do not fit."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pyarrow as pa

from beamjoin.core.points import Kind, Points, offsets_of, ranges
from beamjoin.kernels.scanning import count_characters
from beamjoin.values import arrow, limits, sparse
from beamjoin.values.arrow import Faults, Values, blame
from beamjoin.values.cells import parse_regular
from beamjoin.values.objects import coerce
from beamjoin.values.rounding import blame_rounded

if TYPE_CHECKING:
    from beamjoin.metrics import Metric

_NOT_FINITE = "a number is NaN or infinite"
_MISSING = "a number is missing"


class Converted(NamedTuple):
    """The good rows of a column, and (position, cause) for each of the others, in order."""

    points: Points
    empty: np.ndarray
    lengths: np.ndarray | None
    short_rows: int
    faults: list[tuple[int, str]]


def to_points(
    values: Values,
    kind: Kind,
    metric: Metric,
    width: int | None = None,
    faults: Faults | None = None,
    written: Callable[[int], bytes | str] | None = None,
) -> Converted:
    """Read values as `kind`. A null becomes an empty point.

    Args:
        width: What `Points.width` must be. By default, what most rows have.
        faults: Rows that are already known to be bad.
        written: A row as the user wrote it, where integers may have been rounded on their way here.
    """
    faults = dict(faults or {})
    lengths, short_rows = None, 0
    if kind in ("text", "set"):
        from beamjoin.metrics import tokens

        column = _texts(values, faults) if kind == "text" else _token_lists(values, faults)
        if faults:
            column = column.filter(arrow.from_numpy(good_rows(len(column), faults)))
        if kind == "text":
            points, short_rows = metric.points_of_text(column)
            lengths = _characters(column)
        else:
            points = tokens.hash_sets(column, getattr(metric, "ignore_accents", False))
        empty = metric.is_empty(points)
    else:
        points, filled = _dense(values, kind, width, faults)
        if kind in ("vector", "curve") and metric.score_name == "distance":
            if written is None and not arrow.holds_floats(values):
                written = lambda row: str(values[row : row + 1].tolist())  # noqa: E731
            if written is not None:
                blame_rounded(points, metric.bound, written, faults)
        if faults:
            good = np.flatnonzero(good_rows(len(points), faults))
            points, filled = points.take(good), filled[good]
        empty = metric.is_empty(points) | ~filled
    return Converted(points, empty, lengths, short_rows, sorted(faults.items()))


def width_of(values: Values, kind: Kind) -> int | None:
    """The `Points.width` of most of these values. None if no value shows one."""
    faults: Faults = {}
    if kind == "sparse":
        entries = sparse.entries_of(values, faults)
        return entries.usual_size() or (0 if entries.filled.any() else None)
    points, filled = _dense(values, kind, None, faults)
    return points.width if (filled & good_rows(len(points), faults)).any() else None


def bit_count_of(values: Values) -> int | None:
    """The length of most of these fingerprints, if each bit is a value of its own."""
    lists = number_lists(values, "bits", {})
    return _commonest(np.diff(lists.offsets)[lists.filled]) if lists.items.dtype == bool else None


def good_rows(count: int, faults: Faults) -> np.ndarray:
    good = np.ones(count, bool)
    good[list(faults)] = False
    return good


def _regular(values: Values, kind: Kind, faults: Faults) -> pa.Array:
    """The values in Arrow, with whatever was written as text parsed."""
    if kind != "text" and sparse.are_sparse(values):
        entries = sparse.entries_of(values, faults)
        return entries.sets() if kind == "set" else entries.dense(kind == "bits", faults)
    if isinstance(values, np.ndarray):
        values = coerce(values, kind, faults) if values.dtype == object else arrow.from_numpy(values)
    values = arrow.stored(values)
    if arrow.is_text(values.type) and kind != "text":
        parsed = parse_regular(values, kind)
        return _one_by_one(arrow.valid_text(values, faults), kind, faults) if parsed is None else parsed
    return values


def _one_by_one(values: pa.Array, kind: Kind, faults: Faults) -> pa.Array:
    return coerce(values.to_pylist(), kind, faults)


def texts(values: Values, faults: Faults) -> pa.Array:
    """The values as strings, unchecked. Numbers and dates are spelt out."""
    column = _regular(values, "text", faults)
    if arrow.is_text(column.type):
        return column
    if arrow.is_binary(column.type):
        return arrow.as_strings(column)
    return _one_by_one(column, "text", faults) if column.type.num_fields else column.cast(pa.large_string())


def _texts(values: Values, faults: Faults) -> pa.Array:
    column = arrow.valid_text(texts(values, faults), faults)
    blame(faults, np.flatnonzero(np.diff(arrow.byte_parts(column)[0]) > limits.ROW_BYTES), limits.ROW_TOO_LARGE)
    return column


def _characters(column: pa.Array) -> np.ndarray:
    offsets, data = arrow.byte_parts(column)
    return count_characters(data, offsets) * arrow.present(column)


def _token_lists(values: Values, faults: Faults) -> pa.Array:
    column = _regular(values, "set", faults)
    item = column.type.value_type if arrow.is_list(column.type) else pa.null()
    if not (pa.types.is_integer(item) or arrow.is_text(item) or arrow.is_binary(item)):
        column = _one_by_one(column, "set", faults)
    offsets, items = arrow.list_parts(column)
    if arrow.is_binary(items.type):
        items = arrow.as_strings(items)
    return arrow.lists(offsets, items, arrow.present(column))


def _dense(values: Values, kind: Kind, width: int | None, faults: Faults) -> tuple[Points, np.ndarray]:
    """A point for every row, the bad ones too, and which rows hold a value."""
    if kind == "curve":
        return _curves(_regular(values, kind, faults), width, faults)
    if kind == "sparse":
        entries = sparse.entries_of(values, faults)
        return entries.points(width, faults), entries.filled
    lists = number_lists(values, kind, faults)
    if kind == "bits":
        return Points("bits", _matrix(_packed(lists, faults), width, kind, faults)), lists.filled

    matrix = _matrix(lists._replace(items=_as_coordinates(lists.items)), width, kind, faults)
    if matrix.dtype != np.uint8 and not (finite := np.isfinite(matrix)).all():
        blame(faults, np.flatnonzero(~finite.all(axis=1)), _NOT_FINITE)
    return Points("vector", matrix), lists.filled


class _FlatLists(NamedTuple):
    """Lists in one array: row i is ``items[offsets[i]:offsets[i + 1]]``, if it is filled."""

    offsets: np.ndarray
    items: np.ndarray
    filled: np.ndarray


def number_lists(values: Values, kind: Kind, faults: Faults) -> _FlatLists:
    """The numbers of vectors or the bytes of fingerprints, whatever holds them."""
    if isinstance(values, np.ndarray) and values.ndim > 1 and values.dtype.kind in "biuf":
        rows, columns = len(values), math.prod(values.shape[1:])
        return _FlatLists(np.arange(rows + 1) * columns, values.reshape(-1), np.ones(rows, bool))
    return _number_lists(_regular(values, kind, faults), kind, faults)


def _holds_numbers(kind: pa.DataType) -> bool:
    return arrow.is_list(kind) and (arrow.is_number(kind.value_type) or pa.types.is_boolean(kind.value_type))


def _number_lists(column: pa.Array, kind: Kind, faults: Faults) -> _FlatLists:
    filled = arrow.present(column)
    if kind == "bits" and arrow.is_binary(column.type):
        return _FlatLists(*arrow.byte_parts(column), filled)
    if kind == "bits" and pa.types.is_integer(column.type):
        size = column.type.bit_width // 8
        return _FlatLists(np.arange(len(column) + 1) * size, arrow.to_numpy(column).byteswap().view(np.uint8), filled)
    if kind == "vector" and arrow.is_number(column.type):
        return _FlatLists(np.arange(len(column) + 1), arrow.to_numpy(column), filled)
    if not _holds_numbers(column.type):
        return _number_lists(_one_by_one(column, kind, faults), kind, faults)
    offsets, items = arrow.list_parts(column)
    if items.null_count:
        rows = arrow.owners(offsets, ~arrow.present(items))
        blame(faults, rows[filled[rows]], _MISSING)
    return _FlatLists(offsets, arrow.to_numpy(items), filled)


def _as_coordinates(numbers: np.ndarray) -> np.ndarray:
    """The narrowest of uint8, float32 and float64 that holds every value of the numbers' type."""
    if numbers.dtype in (np.uint8, np.bool_):
        return numbers.astype(np.uint8, copy=False)
    narrow = numbers.itemsize <= (4 if numbers.dtype.kind == "f" else 2)
    return np.require(numbers, np.float32 if narrow else np.float64, "A")


def _packed(lists: _FlatLists, faults: Faults) -> _FlatLists:
    """Lists of bytes. Zeros and ones may pass for bytes: they give the same distances."""
    offsets, items, filled = lists
    if items.dtype == np.int8:
        return _FlatLists(offsets, items.view(np.uint8), filled)
    if items.dtype.kind == "u":
        big_endian = np.ascontiguousarray(items, items.dtype.newbyteorder(">"))
        return _FlatLists(offsets * items.itemsize, big_endian.view(np.uint8), filled)
    if items.dtype != bool:
        whole = (items >= 0) & (items <= 255) & (items == np.floor(items))
        rows = arrow.owners(offsets, ~whole)
        blame(faults, rows[filled[rows]], "bits need whole numbers from 0 to 255")
        return _FlatLists(offsets, np.where(whole, items, 0).astype(np.uint8), filled)

    lengths = np.diff(offsets)
    sizes = offsets_of((lengths + 7) // 8)
    if len(lengths) and (lengths == lengths[0]).all():
        return _FlatLists(sizes, np.packbits(items.reshape(len(lengths), lengths[0]), axis=1).reshape(-1), filled)
    usual = _commonest(lengths[filled])
    for row in np.flatnonzero(filled & (lengths != usual)).tolist():
        faults.setdefault(row, f"the fingerprint has {lengths[row]:,} bits, where other rows have {usual:,}")
    padded = np.zeros(8 * sizes[-1], bool)
    padded[ranges(8 * sizes[:-1], lengths)] = items
    return _FlatLists(sizes, np.packbits(padded), filled)


def _commonest(widths: np.ndarray) -> int:
    """The width that most rows have; of equally common ones, the first. 1 if no row has a usable width."""
    widths = widths[(widths > 0) & (widths <= 8 * limits.DIMENSIONS)]
    if not len(widths):
        return 1
    counts = np.bincount(widths)
    return int(widths[np.argmax(counts[widths])])


def _matrix(lists: _FlatLists, width: int | None, kind: Kind, faults: Faults) -> np.ndarray:
    """The lists as a C-contiguous matrix, with zeros in the rows that are null or have another width."""
    offsets, items, filled = lists
    lengths = np.diff(offsets)
    width = width or _commonest(lengths[filled & (lengths <= limits.DIMENSIONS)])
    fitting = filled & (lengths == width)
    if fitting.all():
        return np.ascontiguousarray(items).reshape(len(lengths), width)

    noun, unit, scale = ("fingerprint", "bits", 8) if kind == "bits" else ("vector", "numbers", 1)
    for row in np.flatnonzero(filled & ~fitting).tolist():
        cause = f"the {noun} has {scale * lengths[row]:,} {unit if scale * lengths[row] != 1 else unit[:-1]}"
        if lengths[row] > limits.DIMENSIONS:
            cause += f", and the limit is {scale * limits.DIMENSIONS:,}"
        elif lengths[row] or fitting.any():
            cause += f", where other rows have {scale * width:,}"
        faults.setdefault(row, cause)
    matrix = np.zeros((len(lengths), width), items.dtype)
    matrix[fitting] = items[np.repeat(fitting, lengths)].reshape(-1, width)
    return matrix


def _curves(column: pa.Array, width: int | None, faults: Faults) -> tuple[Points, np.ndarray]:
    if not (_holds_numbers(column.type) or (arrow.is_list(column.type) and _holds_numbers(column.type.value_type))):
        column = _one_by_one(column, "curve", faults)
    offsets, vertices = arrow.list_parts(column)
    counts = np.diff(offsets)
    filled = arrow.present(column) & (counts > 0)
    if arrow.is_list(vertices.type):
        bounds, numbers = arrow.list_parts(vertices)
    else:
        bounds, numbers = np.arange(len(vertices) + 1), vertices
    widths, coordinates = np.diff(bounds), arrow.to_numpy(numbers).astype(np.float64, copy=False)
    first_widths = widths[offsets[:-1][filled]]
    width = width or _commonest(first_widths[first_widths <= limits.DIMENSIONS])

    unfit: Faults = {}
    for row in np.flatnonzero(counts > limits.VERTICES).tolist():
        unfit[row] = f"the curve has {counts[row]:,} points, and the limit is {limits.VERTICES:,}"
    blame(unfit, arrow.owners(offsets, ~arrow.present(vertices)), "a point is missing")
    blame(unfit, arrow.owners(offsets, widths > limits.DIMENSIONS), "a point has more coordinates than the limit")
    blame(unfit, arrow.owners(offsets, widths != width), f"not every point has {width} coordinates, as others do")
    blame(unfit, arrow.owners(bounds[offsets], ~arrow.present(numbers)), _MISSING)
    blame(unfit, arrow.owners(bounds[offsets], ~np.isfinite(coordinates)), _NOT_FINITE)
    faults.update({row: cause for row, cause in unfit.items() if filled[row] and row not in faults})

    usable = filled & good_rows(len(column), unfit)
    if not usable.all():
        coordinates = coordinates[np.repeat(usable, np.diff(bounds[offsets]))]
    vertex_matrix = np.require(coordinates, requirements=["C", "A"]).reshape(-1, width)
    return Points("curve", vertex_matrix, offsets_of(counts * usable)), filled
