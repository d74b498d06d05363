"""Opening inputs as a command does, and reading them without a pipeline."""

from dataclasses import dataclass
from unittest import mock

import pyarrow as pa
import pyarrow.parquet as pq
import reading

from beamjoin.exchange.status import forwarding_warnings
from beamjoin.inputs import MetricSpec, for_right, open_inputs
from beamjoin.read.description import described
from beamjoin.read.options import ReadOptions


@dataclass
class Opened:
    sides: list
    said: dict
    warnings: str

    def __getattr__(self, name):
        return getattr(self.sides[0], name)

    @property
    def compared(self):
        return self.said["compared"]


def opened(*inputs, whole_rows=False, skip_bad=False, **said):
    """With the functions' keywords. The bound is a threshold of 0.8 unless one is given."""
    said = said if "radius" in said else {"threshold": 0.8} | said
    options = ReadOptions.of(said, whole_rows=whole_rows, skip_bad=skip_bad)
    with forwarding_warnings((heard := []).append):
        sources, metric = open_inputs(inputs, MetricSpec.of(said), options, **for_right(said))
        sides = [_read(source, metric) for source in sources]
    return Opened(sides, described([source.layout for source in sources], metric), "\n".join(heard))


def _read(source, metric):
    """Through the other helper, which also prepares the second pass."""
    with mock.patch.object(reading, "open_memory", return_value=source):
        if source.format == "memory":
            return reading.read(None, metric)
    with mock.patch.object(reading, "open_source", return_value=source):
        return reading.read("", metric)


def parquet(path, **columns):
    path.parent.mkdir(parents=True, exist_ok=True)
    pq.write_table(pa.table(columns), path)
    return path
