"""Reading a whole input as the pipeline does, and showing what came out as plain lists."""

import pickle
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from beamjoin.exchange.local import LocalRef
from beamjoin.exchange.status import Status
from beamjoin.exchange.store import InlineStore
from beamjoin.metrics import L2, Frechet, Hamming, Jaccard
from beamjoin.metrics.tokens import tokenize
from beamjoin.read import splits
from beamjoin.read.chosen_columns import ChosenColumns
from beamjoin.read.first_pass import InMemory, InputPosition
from beamjoin.read.in_memory import open_memory
from beamjoin.read.options import ReadOptions
from beamjoin.read.second_pass import Provenance, Rereading, Selection, requests_of
from beamjoin.read.source import open_source
from beamjoin.storage import access

SETS, VECTORS, BITS, CURVES = Jaccard(0.5, tokens="split"), L2(1), Hamming(1), Frechet(1)
_DEFAULTS = {"text": SETS, "set": SETS, "vector": VECTORS, "bits": BITS, "curve": CURVES}


def listed(points):
    if points.offsets is None:
        return points.values.tolist()
    return [points.slice(row, row + 1).values.tolist() for row in range(len(points))]


def sets_of(*texts):
    """The points of these texts under SETS."""
    return listed(tokenize(pa.array(texts, pa.string()), "split")[0])


@dataclass
class Read:
    source: object
    parsed_batches: list
    provenances: list

    def _all(self, name):
        return [
            value
            for parsed in self.parsed_batches
            if (part := getattr(parsed, name)) is not None
            for value in part.tolist()
        ]

    @property
    def ids(self):
        ids, before = [], 0
        for parsed in self.parsed_batches:
            if parsed.ids is not None:
                assert parsed.ids.type == self.source.id_type
                ids += parsed.ids.to_pylist()
            else:
                positions = range(parsed.rows_read) if parsed.positions is None else parsed.positions.tolist()
                ids += [before + position for position in positions]
            before += parsed.rows_read
        return ids

    @property
    def points(self):
        return [point for parsed in self.parsed_batches for point in listed(parsed.points)]

    def again(self, view):
        """The good rows as the second pass gives them."""
        store, chosen = InlineStore(), ChosenColumns.of(self.source.schema) if view == "rows" else None
        selections = [Selection.put(store, each.first_row, np.ones(each.good, bool)) for each in self.provenances]
        rereading, requests = Rereading(store, Status(), view, chosen), requests_of(self.provenances, selections)
        return [table for request in requests for _, table in rereading.tables(request)]

    @property
    def values(self):
        return [value for table in self.again("value") for value in table["value"].to_pylist()]

    @property
    def empty(self):
        return self._all("empty")

    @property
    def raw(self):
        return [line.removesuffix(b"\n") for table in self.again("lines") for line in table.column(0).to_pylist()]

    @property
    def rows(self):
        tables = self.again("rows")
        assert all(table.schema == self.source.schema for table in tables)
        return [row for table in tables for row in table.to_pylist()]

    @property
    def bad(self):
        return [row for parsed in self.parsed_batches if parsed.bad is not None for row in parsed.bad.to_pylist()]

    @property
    def bad_lines(self):
        return [row["line"] for row in self.bad]


def _are_bad(parsed):
    are_bad = np.ones(parsed.rows_read, bool)
    are_bad[slice(None) if parsed.positions is None else parsed.positions] = False
    return are_bad


def read(data, metric=SETS, **options):
    """Read a path or data in memory. Splits and batches are pickled on the way, as on a cluster."""
    options = ReadOptions(**options)
    kinds = None if metric is None else metric.kinds
    is_path = isinstance(data, str) or hasattr(data, "__fspath__")
    source = open_source(str(data), options, kinds) if is_path else open_memory(data, options, kinds)
    parts = source.splits()
    if not is_path:
        shared = LocalRef.to([batch for split in parts for batch in split.batches()], source)
        parts = [InMemory(shared, number) for number in range(len(shared.get()))]
    parsed_batches, provenances, first_row = [], [], 0
    for number, split in enumerate(pickle.loads(pickle.dumps(parts))):
        batches = (pickle.loads(pickle.dumps(batch)) for batch in split.batches())
        own = [batch.parse(metric or _DEFAULTS[source.kind]) for batch in batches]
        are_bad = [_are_bad(parsed) for parsed in own]
        are_bad = np.concatenate([np.zeros(0, bool), *are_bad])
        provenances.append(
            Provenance(InputPosition(number, number, 0), split, first_row, len(are_bad), np.flatnonzero(are_bad))
        )
        parsed_batches += own
        first_row += int((~are_bad).sum())
    for parsed in parsed_batches:
        assert parsed.rows_read == len(parsed.points) + (0 if parsed.bad is None else len(parsed.bad))
        assert len(parsed.points) == len(parsed.empty)
        assert parsed.points.values.flags.c_contiguous
    return Read(source, parsed_batches, provenances)


def write(path, content):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return path


def shrink(monkeypatch, batch, split=1 << 30):
    """Make small files behave as large ones do."""
    monkeypatch.setattr(access, "BATCH_BYTES", batch)
    monkeypatch.setattr(splits, "SPLIT_BYTES", split)
    monkeypatch.setattr(splits, "BYTES_PER_OPEN", 0)
