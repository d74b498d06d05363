"""Rows in named columns: what workers send each other."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import pyarrow as pa

from beamjoin.core.block import take_ids
from beamjoin.core.points import Points


@dataclass(frozen=True, eq=False)
class TakenPoints:
    """Some of a block's points, as their positions in it. Taking and slicing them copies no point."""

    points: Points
    index: np.ndarray

    def __len__(self) -> int:
        return len(self.index)

    @property
    def nbytes(self) -> int:
        """About what they will take."""
        return self.points.nbytes * len(self.index) // max(len(self.points), 1)


Column: TypeAlias = "np.ndarray | pa.Array | Points | TakenPoints"


class Columns:
    """Equally long columns by name. Each is a NumPy array, an Arrow array, Points or TakenPoints."""

    def __init__(self, **columns: Any) -> None:
        self._columns = {name: column for name, column in columns.items() if column is not None}

    def __len__(self) -> int:
        return len(next(iter(self._columns.values())))

    def __getitem__(self, name: str) -> Any:
        return self._columns[name]

    def get(self, name: str) -> Any:
        return self._columns.get(name)

    def items(self) -> Iterable[tuple[str, Any]]:
        return self._columns.items()

    @property
    def nbytes(self) -> int:
        return sum(column.nbytes for column in self._columns.values())

    def changed(self, **columns: Any) -> Columns:
        """With these columns added or replaced. None removes one."""
        return Columns(**self._columns | columns)

    def take(self, index: np.ndarray) -> Columns:
        return self._each(lambda column: _take(column, index))

    def slice(self, start: int, stop: int) -> Columns:
        """A view of consecutive rows."""
        return self if stop - start == len(self) else self._each(lambda column: _slice(column, start, stop))

    def copied(self) -> Columns:
        """With TakenPoints copied into Points."""
        return self._each(lambda own: own.points.take(own.index) if isinstance(own, TakenPoints) else own)

    @staticmethod
    def concatenate(parts: Sequence[Columns], threads: int = 1) -> Columns:
        """One or more parts end to end, with TakenPoints copied. A column that a part lacks is null or zero there."""
        names = dict.fromkeys(name for part in parts for name in part._columns)
        return Columns(**{name: _concatenate(parts, name, threads) for name in names})

    def _each(self, function: Callable[[Any], Any]) -> Columns:
        return Columns(**{name: function(column) for name, column in self._columns.items()})


def _take(column: Any, index: np.ndarray) -> Any:
    if isinstance(column, np.ndarray):
        return column.take(index, axis=0)
    if isinstance(column, TakenPoints):
        return TakenPoints(column.points, column.index[index])
    return column.take(index) if isinstance(column, Points) else take_ids(column, index)


def _slice(column: Any, start: int, stop: int) -> Any:
    if isinstance(column, TakenPoints):
        return TakenPoints(column.points, column.index[start:stop])
    return column.slice(start, stop) if isinstance(column, Points) else column[start:stop]


def _concatenate(parts: Sequence[Columns], name: str, threads: int) -> Any:
    columns = [part.get(name) for part in parts]
    example = next(column for column in columns if column is not None)
    if isinstance(example, np.ndarray):
        filled = [
            np.zeros((len(part), *example.shape[1:]), example.dtype) if own is None else own
            for part, own in zip(parts, columns, strict=True)
        ]
        return np.concatenate(filled) if len(filled) > 1 else example
    if isinstance(example, Points | TakenPoints):
        picks = [(c.points, c.index) if isinstance(c, TakenPoints) else (c, np.arange(len(c))) for c in columns]
        return Points.gather(picks, threads)
    return pa.concat_arrays(
        [pa.nulls(len(part), example.type) if own is None else own for part, own in zip(parts, columns, strict=True)]
    )
