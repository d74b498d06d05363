"""Python's containers as named columns: lists, dicts, NumPy, pandas, Polars, Hugging Face's datasets and Arrow.

No library is imported to recognise its objects: whoever holds one has imported it already.
"""

from __future__ import annotations

import sys
from collections.abc import Iterable, Iterator, Mapping, Sized
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pyarrow as pa

from beamjoin.errors import InputError
from beamjoin.read.columns import Names, fold
from beamjoin.read.npy import check_array
from beamjoin.read.options import ReadOptions
from beamjoin.values import from_python, sparse
from beamjoin.values.arrow import Values
from beamjoin.values.forms import form_of
from beamjoin.values.objects import BINARY, as_array, axes_of, boxed, is_missing

SHOWN = "the data"
VALUE = "value"


@dataclass(frozen=True)
class InputFrame:
    """Named columns.

    Attributes:
        aside: The columns that were a frame's index.
        schema: Of an Arrow table, with the metadata that its kept rows keep.
    """

    names: list[str]
    columns: list[Values]
    aside: frozenset[str] = frozenset()
    schema: pa.Schema | None = None
    warnings: list[str] = field(default_factory=list)


def frame_of(data: Any, options: ReadOptions) -> InputFrame:
    """A table's columns, or one column called `VALUE`. Nothing is copied that need not be."""
    if _is_a(data, "datasets", "DatasetDict") or _is_a(data, "datasets", "IterableDatasetDict"):
        raise InputError(f"{SHOWN} has the splits {', '.join(data)}; pass one, as in data[{next(iter(data), '')!r}]")
    if _is_a(data, "datasets", "Dataset"):
        # Its `data` would ignore `filter`, `select` and `shuffle`.
        data = data.with_format("arrow")[:]
    if _is_a(data, "polars", "LazyFrame"):
        data = data.collect()
    if _is_a(data, "polars", "DataFrame"):
        return _of_columns({name: data[name] for name in data.columns})
    if _is_a(data, "pandas", "DataFrame"):
        return _of_pandas(data)
    if isinstance(data, np.ndarray) and data.dtype.names:
        return _of_columns({name: data[name] for name in data.dtype.names})
    if isinstance(data, pa.RecordBatchReader):
        data = data.read_all()
    if isinstance(data, pa.Table | pa.RecordBatch):
        return InputFrame(data.schema.names, list(data.columns), schema=data.schema)
    if isinstance(data, Mapping):
        return _of_mapping(data, options)
    if type(data).__module__.startswith("pyspark.") and not hasattr(data, "__arrow_c_stream__"):
        raise InputError("a Spark DataFrame cannot be read in place; write it as Parquet and pass the folder")

    if _is_plain_iterable(data):
        data = data if isinstance(data, list | tuple) else list(data)
        if data and all(isinstance(row, Mapping) for row in data) and not sparse.has_parts(data[0]):
            return _of_records(data)
    column = _column(data)
    if not isinstance(column, np.ndarray) and pa.types.is_struct(column.type) and form_of(column) != "sparse vectors":
        return InputFrame(column.type.names, list(column.flatten()))
    return InputFrame([VALUE], [column])


def _is_a(data: object, library: str, name: str) -> bool:
    return isinstance(data, getattr(sys.modules.get(library), name, ()))


def _is_plain_iterable(data: object) -> bool:
    is_unordered = isinstance(data, (str, *BINARY, set, frozenset, Mapping))
    is_array = any(hasattr(data, name) for name in ("__array__", "__arrow_c_stream__", "__arrow_c_array__"))
    return isinstance(data, Iterable) and not is_unordered and not is_array


def _of_columns(columns: Mapping[Any, Any]) -> InputFrame:
    return InputFrame(
        [str(name) for name in columns], [_column(column, repr(name)) for name, column in columns.items()]
    )


def _of_records(rows: Any) -> InputFrame:
    keys = dict.fromkeys(key for row in rows for key in row)
    return _of_columns({key: [row.get(key) for row in rows] for key in keys})


def _of_pandas(data: Any) -> InputFrame:
    """An index is kept, unless it only numbers the rows or repeats a column."""
    names, columns = [str(name) for name in data.columns], [_column(column) for _, column in data.items()]
    taken, levels = set(map(fold, names)), {}
    for number, name in enumerate(data.index.names):
        level = data.index.get_level_values(number)
        if name is None and (level.dtype.kind in "iu" or not len(level)):
            continue
        unnamed = "index" if data.index.nlevels == 1 and "index" not in taken else f"level_{number}"
        if fold(name := unnamed if name is None else str(name)) not in taken:
            levels[name] = _column(level)
    return InputFrame([*levels, *names], [*levels.values(), *columns], frozenset(levels))


def _of_mapping(data: Mapping[Any, Any], options: ReadOptions) -> InputFrame:
    """From names to columns, or from ids to values."""
    data = {key: list(each) if isinstance(each, Iterator) else each for key, each in data.items()}
    values = list(data.values())
    if all(
        _is_plain_iterable(each) or hasattr(each, "__array__") or hasattr(each, "__arrow_c_stream__") for each in values
    ):
        names = Names([str(key) for key in data], SHOWN)
        if len(data) < 2 or names.has("id") or any(map(names.has, options.named)):
            return _of_columns(data)
        if len({len(each) for each in values if isinstance(each, Sized) and axes_of(each)}) == 1:
            forms = {form_of(_column(each)) for each in values[:100]}
            are_names = all(isinstance(key, str) for key in data)
            is_numbered = list(data) == list(map(str, range(len(data))))
            if are_names and (is_numbered or forms not in ({"numbers"}, {"lists of floats"})):
                return _of_columns(data)
    ids = _column(list(data), "the keys")
    rows = (
        _of_records(values)
        if all(isinstance(each, Mapping) for each in values) and not sparse.has_parts(values[0])
        else None
    )
    if rows is not None and Names(rows.names, SHOWN).has("id"):
        return rows
    rows = rows or InputFrame([VALUE], [from_python(values)])
    frame = replace(rows, names=["id", *rows.names], columns=[ids, *rows.columns])
    if len(data) < 10 and all(isinstance(key, str) and isinstance(each, list) for key, each in data.items()):
        frame.warnings.append(f"the keys of {SHOWN} are read as ids; if they name columns, pass column=[...]")
    return frame


def _column(data: Any, name: str = SHOWN) -> Values:
    if isinstance(data, pa.Array | pa.ChunkedArray):
        return data
    if _is_a(data, "polars", "Series"):
        return from_python(data.to_list()) if str(data.dtype) == "Object" else data.to_arrow()
    if _is_a(data, "pandas", "Series") or _is_a(data, "pandas", "Index"):
        if data.dtype == object:
            return from_python([None if is_missing(value) else value for value in data.tolist()])
        try:
            return pa.array(data, from_pandas=True)
        except (pa.ArrowException, TypeError):
            return boxed(data.tolist())
    if isinstance(data, np.ma.MaskedArray) and np.ma.is_masked(data):
        return from_python(data.tolist())
    if hasattr(data, "__arrow_c_stream__"):
        return pa.chunked_array(data)
    if hasattr(data, "__arrow_c_array__"):
        return pa.array(data)
    if hasattr(data, "__array__"):
        array = as_array(data)
        if array.dtype == object and array.ndim:
            return from_python(array.tolist())
        if array.dtype.kind in "Mm" and array.ndim == 1:
            return pa.array(array)
        check_array(array.dtype, array.shape, name)
        return array
    if not _is_plain_iterable(data):
        raise InputError(
            f"{name} is {'an' if type(data).__name__[0] in 'aeiou' else 'a'} {type(data).__name__}; "
            "it must be a path, or rows in order: a list, an array, a sparse matrix or a table"
        )
    return from_python(list(data))
