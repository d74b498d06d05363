"""Reading a whole input as the pipeline does, and showing what came out as plain lists."""

import pickle
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from beamjoin.metrics import L2, Frechet, Hamming, Jaccard
from beamjoin.metrics.tokens import tokenize
from beamjoin.read import splits
from beamjoin.read.chosen_columns import ChosenColumns
from beamjoin.read.first_pass import InMemory, InputPosition
from beamjoin.read.in_memory import open_memory
from beamjoin.read.second_pass import Provenance, Rereading, Selection, read_requests_of
from beamjoin.read.source import ReadOptions, open_source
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
            for parsed_batch in self.parsed_batches
            if (part := getattr(parsed_batch, name)) is not None
            for value in part.tolist()
        ]

    @property
    def ids(self):
        ids, before = [], 0
        for parsed_batch in self.parsed_batches:
            if parsed_batch.ids is not None:
                assert parsed_batch.ids.type == self.source.id_type
                ids += parsed_batch.ids.to_pylist()
            else:
                positions = (
                    range(parsed_batch.rows_read) if parsed_batch.positions is None else parsed_batch.positions.tolist()
                )
                ids += [before + position for position in positions]
            before += parsed_batch.rows_read
        return ids

    @property
    def points(self):
        return [point for parsed_batch in self.parsed_batches for point in listed(parsed_batch.points)]

    def again(self, view):
        """The good rows as the second pass gives them."""
        rereading = Rereading(view, ChosenColumns.of(self.source.schema) if view == "rows" else None)
        selections = [
            Selection.of(provenance.first_row, np.ones(provenance.good, bool)) for provenance in self.provenances
        ]
        read_requests = read_requests_of(self.provenances, selections)
        return [table for read_request in read_requests for _, table in rereading.tables(read_request)]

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
        return [
            row
            for parsed_batch in self.parsed_batches
            if parsed_batch.bad is not None
            for row in parsed_batch.bad.to_pylist()
        ]

    @property
    def bad_lines(self):
        return [row["line"] for row in self.bad]


def _are_bad(parsed_batch):
    are_bad = np.ones(parsed_batch.rows_read, bool)
    are_bad[slice(None) if parsed_batch.positions is None else parsed_batch.positions] = False
    return are_bad


def read(data, metric=SETS, **options):
    """Read a path or data in memory. Splits and batches are pickled on the way, as on a cluster."""
    options = ReadOptions(**options)
    kinds = None if metric is None else metric.kinds
    is_path = isinstance(data, str) or hasattr(data, "__fspath__")
    source = open_source(str(data), options, kinds) if is_path else open_memory(data, options, kinds)
    parts = source.splits() if is_path else [InMemory(batch) for split in source.splits() for batch in split.batches()]
    parsed_batches, provenances, first_row = [], [], 0
    for number, split in enumerate(pickle.loads(pickle.dumps(parts))):
        batches = (pickle.loads(pickle.dumps(batch)) for batch in split.batches())
        own = [batch.parse(metric or _DEFAULTS[source.kind]) for batch in batches]
        are_bad = [_are_bad(parsed_batch) for parsed_batch in own]
        are_bad = np.concatenate([np.zeros(0, bool), *are_bad])
        provenances.append(
            Provenance(InputPosition(number, number, 0), split, first_row, len(are_bad), np.flatnonzero(are_bad))
        )
        parsed_batches += own
        first_row += int((~are_bad).sum())
    for parsed_batch in parsed_batches:
        assert parsed_batch.rows_read == len(parsed_batch.points) + (
            0 if parsed_batch.bad is None else len(parsed_batch.bad)
        )
        assert len(parsed_batch.points) == len(parsed_batch.empty)
        assert parsed_batch.points.values.flags.c_contiguous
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
