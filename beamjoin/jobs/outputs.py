"""Where a job's results go."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import pyarrow as pa

from beamjoin.errors import InputError
from beamjoin.exchange.local import LocalRef
from beamjoin.write.target import Target, check_distinct, check_target

#: A path, ``-`` for standard output, or a list in this process that collects the elements.
Destination = str | LocalRef[list[Any]]
#: A destination once it has been opened.
Sink = Target | LocalRef[list[Any]]


@dataclass(frozen=True)
class Outputs:
    """Where a job's results go. What has no destination is not made: a join without ``result`` only counts.

    A list receives a plain join's PairBlocks, and any other result as ``(order, table)``.
    """

    result: Destination | None = None
    removed: Destination | None = None
    bad_rows: str | None = None
    stats: str | None = None
    report: str | None = None
    guard_formulas: bool = True
    keep_layout: bool = False

    def paths(self) -> list[str]:
        named = (self.result, self.removed, self.bad_rows, self.stats, self.report)
        return [path for path in named if isinstance(path, str)]

    def check(self, input_paths: Sequence[str]) -> None:
        """Refuse outputs that cannot be written, or that would overwrite an input or each other."""
        check_distinct(self.paths())
        for path in self.paths():
            check_target(path, input_paths)
        for path in filter(None, (self.stats, self.report)):
            if path.endswith("/"):
                raise InputError(f"{path} names a folder, but the stats and the report are single files")


def takes_json_as_it_is(path: str | None) -> bool:
    """Whether dedup would write JSON rows to this output as their own text, and so need not parse all their keys."""
    try:
        return Target(path, pa.schema([]), source_format="jsonl").encoding.verbatim
    except InputError:
        return False
