"""Rows that are whole files, and whose ids are the files' paths below their folder."""

from __future__ import annotations

from collections.abc import Sequence

import pyarrow as pa

from beamjoin.read.batches import Rows
from beamjoin.read.layout import Layout
from beamjoin.storage.access import File, readable
from beamjoin.values import arrow
from beamjoin.values.arrow import Faults, Values


def ids_of(files: Sequence[File]) -> pa.Array:
    return arrow.strings([readable(file.name) for file in files])


def rows_of(files: Sequence[File], ids: pa.Array, values: Values, layout: Layout, faults: Faults) -> Rows:
    columns = [ids if name == "id" else values for name in layout.wanted]
    return Rows(columns, lambda row: (files[row].shown, 1), lambda row: files[row].name, faults, unit="")
