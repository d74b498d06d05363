"""``--curve-by``: rows that are points, gathered into rows that are curves."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from beamjoin.read.batches import Members, RawBatch, Rows
from beamjoin.read.layout import Layout
from beamjoin.values import arrow
from beamjoin.values.arrow import Faults, blame
from beamjoin.values.convert import number_lists
from beamjoin.values.labels import labels


def gathered(batches: Iterable[RawBatch], layout: Layout) -> Iterator[RawBatch]:
    """From all batches of an input, in order. Each new batch has whole curves, wherever those were cut."""
    held: list[_CurveRows] = []
    last_id = None
    for batch in batches:
        ids = layout.ids(batch.read(layout).columns, {})
        assert ids is not None
        if not len(ids):
            continue
        starts = _starts(ids)
        if len(starts) > 1:
            yield _CurvesBatch([*held, _CurveRows(batch, 0, int(starts[-1]))])
            held = []
        elif held and ids[0] != last_id:
            yield _CurvesBatch(held)
            held = []
        held.append(_CurveRows(batch, int(starts[-1]), len(ids)))
        last_id = ids[-1]
    if held:
        yield _CurvesBatch(held)


def _starts(ids: pa.Array) -> np.ndarray:
    """Where each run of equal ids begins. Nulls are equal."""
    import pyarrow.compute as pc

    filled, differs = arrow.present(ids), pc.not_equal(ids[1:], ids[:-1])
    changes = (filled[1:] != filled[:-1]) | (arrow.present(differs) & arrow.to_numpy(differs))
    return np.flatnonzero(np.concatenate([[True], changes]))


@dataclass(frozen=True)
class _CurveRows:
    """Consecutive points of one batch."""

    batch: RawBatch
    start: int
    stop: int


@dataclass(frozen=True)
class _CurvesBatch:
    """Some whole curves, whose points may lie in several batches."""

    runs: Sequence[_CurveRows]

    def read(self, layout: Layout) -> Rows:
        read = [run.batch.read(layout) for run in self.runs]
        edges = np.cumsum([0, *(run.stop - run.start for run in self.runs)])
        unfit: Faults = {}
        parts = []
        for run, rows, edge in zip(self.runs, read, edges.tolist(), strict=False):
            parts.append([column[run.start : run.stop] for column in _columns(rows, layout)])
            unfit |= {edge + row - run.start: why for row, why in rows.faults.items() if run.start <= row < run.stop}
        points, *block_on, ids = (pa.concat_arrays(column) for column in zip(*parts, strict=True))
        starts = _starts(ids)
        offsets, firsts = np.append(starts, len(ids)), arrow.from_numpy(starts)

        # A message about a curve names its first bad point, or else its first.
        faults: Faults = {}
        named = starts.copy()
        for point, cause in sorted(unfit.items(), reverse=True):
            curve = int(np.searchsorted(starts, point, side="right")) - 1
            faults[curve], named[curve] = cause, point

        def find(point: int) -> tuple[Rows, int]:
            index = int(np.searchsorted(edges, point, side="right")) - 1
            return read[index], int(point - edges[index] + self.runs[index].start)

        def locate(curve: int) -> tuple[str, int]:
            rows, row = find(named[curve])
            return rows.locate(row)

        def text(curve: int) -> str:
            found = (rows.text(row) for rows, row in map(find, range(offsets[curve], offsets[curve + 1])))
            return "\n".join(each if isinstance(each, str) else each.decode(errors="replace") for each in found)

        result = Rows([], locate, text, faults, unit=read[0].unit)
        result.values, result.block_on = arrow.lists(offsets, points), [each.take(firsts) for each in block_on]
        result.ids = ids.take(firsts)
        if read[0].table is not None:
            table = pa.concat_tables(self._own([rows.table for rows in read]))
            raw = None if read[0].raw is None else pa.concat_arrays(self._own([rows.raw for rows in read]))
            result.table, result.members = table.take(firsts), Members(offsets, table, raw)
        return result

    def _own(self, wholes: Sequence[Any]) -> list[Any]:
        return [whole[run.start : run.stop] for run, whole in zip(self.runs, wholes, strict=True)]


def _columns(rows: Rows, layout: Layout) -> list[pa.Array]:
    """The points, their blocks' labels and their ids, in types that every batch shares."""
    ids = layout.ids(rows.columns, rows.faults)
    offsets, numbers, filled = number_lists(
        layout.combine(rows.columns, rows.faults, rows.decimal), "vector", rows.faults
    )
    blame(rows.faults, np.flatnonzero(~filled), "a point is missing")
    points = arrow.lists(offsets, arrow.from_numpy(numbers.astype(np.float64)), filled)
    return [points, *(labels(each, rows.faults) for each in layout.block_on_values(rows.columns)), ids]
