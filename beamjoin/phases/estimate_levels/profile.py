"""Totals and samples of the input. Neither depends on how rows are cut into blocks, or on the order of the blocks."""

from __future__ import annotations

import dataclasses
import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from beamjoin.core import seeds
from beamjoin.core.block import Block
from beamjoin.core.columns import Columns
from beamjoin.core.points import Kind, Points, check_alike

SAMPLE_BYTES = 32 << 20
_NO_CEILING = (1 << 64) - 1


@dataclass(frozen=True, eq=False)
class Sample:
    """The rows whose hash, or priority, is below a ceiling, in the order of their priorities."""

    rows: np.ndarray
    points: Points
    priorities: np.ndarray
    blocking_keys: np.ndarray | None
    ceiling: int

    def __len__(self) -> int:
        return len(self.rows)

    def all_blocking_keys(self) -> np.ndarray:
        """Rows that have none are all in one."""
        return np.zeros(len(self), np.uint64) if self.blocking_keys is None else self.blocking_keys


@dataclass
class Totals:
    """The size of one input. ``points`` counts the rows that are not empty, and ``point_bytes`` their bytes."""

    rows: int = 0
    points: int = 0
    short_rows: int = 0
    point_bytes: int = 0
    blocks: int = 0

    @staticmethod
    def of(block: Block) -> Totals:
        live = ~block.empty
        return Totals(len(block), int(live.sum()), block.short_rows, int(block.points.sizes().sum(where=live)), 1)

    def vector(self) -> np.ndarray:
        return np.array(dataclasses.astuple(self))

    def __add__(self, other: Totals) -> Totals:
        return Totals(*(self.vector() + other.vector()).tolist())


@dataclass
class Sampler:
    """A sampler of the rows with the least hashes: at most ``size``, and SAMPLE_BYTES unless that leaves none."""

    size: int
    seed: int
    ceiling: int = _NO_CEILING
    #: With the columns of a Sample.
    parts: list[Columns] = field(default_factory=list)

    def fit(self, totals: Totals) -> None:
        """Keep no more than the whole input's sample can use. The result is the same whenever this is called."""
        self.size = min(self.size, SAMPLE_BYTES * totals.points // max(totals.point_bytes, 1) + 1)
        # Fewer than `size` + 1 rows lie under this ceiling with a chance below 1e-15.
        expected = self.size + 9 * math.isqrt(self.size) + 90
        self.ceiling = min(self.ceiling, _NO_CEILING * expected // max(totals.points, 1))

    def add(self, block: Block) -> None:
        priorities = seeds.scramble(block.rows, self.seed)
        rows = Columns(rows=block.rows, points=block.points, priorities=priorities, blocking_keys=block.blocking_keys)
        self.merge(self._least(rows, ~block.empty), self.ceiling)

    def merge(self, rows: Columns | None, ceiling: int) -> None:
        self.ceiling = min(self.ceiling, ceiling)
        self.parts += [] if rows is None else [rows]
        if sum(map(len, self.parts)) > 2 * self.size or sum(part.nbytes for part in self.parts) > 2 * SAMPLE_BYTES:
            self.kept()

    def kept(self) -> Columns | None:
        """The rows that may still be in the sample, if any. It drops the others."""
        rows = self._least(Columns.concatenate(self.parts), True) if self.parts else None
        self.parts = [] if rows is None else [rows]
        return rows

    def result(self) -> Sample | None:
        if (kept := self.kept()) is None:
            return None
        return Sample(kept["rows"], kept["points"], kept["priorities"], kept.get("blocking_keys"), self.ceiling)

    def _least(self, among: Columns, allowed: np.ndarray | bool) -> Columns | None:
        """Those of these rows that fit, if any. Lowers the ceiling to the first that does not."""
        priorities = among["priorities"]
        index = np.flatnonzero((priorities < self.ceiling) & allowed)
        if len(index) > self.size + 1:
            index = index[np.argpartition(priorities[index], self.size)[: self.size + 1]]
        index = index[np.argsort(priorities[index])]
        fitting = min(self.size, int(np.searchsorted(np.cumsum(among["points"].sizes()[index]), SAMPLE_BYTES)) + 1)
        if fitting < len(index):
            self.ceiling, index = int(priorities[index[fitting]]), index[:fitting]
        return among.take(index) if len(index) else None


class PartialProfile(NamedTuple):
    """What one bundle adds to the profile. ``samples`` has each sampler's rows, a reference to them, or None."""

    totals: list[Totals]
    shape: tuple[Kind, int] | None
    ceilings: tuple[int, ...]
    samples: tuple[Any, ...]


class Profile:
    """Totals and a sample for each input, and the rows of the first that the audit will watch."""

    def __init__(self, sample_size: int, audit_size: int, seed: int) -> None:
        self.totals = [Totals(), Totals()]
        self.samplers = [Sampler(sample_size, sample_seed(seed)) for _ in self.totals]
        self.audited = Sampler(audit_size, seeds.derive(seed, "audit"))
        self._all = (*self.samplers, self.audited)
        self._shape: tuple[Kind, int] | None = None

    def fit(self, totals: list[Totals]) -> None:
        """Keep only the rows that the samples can use, given the totals of the whole inputs."""
        for sampler, own in zip(self._all, [*totals, totals[0]], strict=True):
            sampler.fit(own)

    def add(self, block: Block) -> None:
        self.totals[block.is_right] += Totals.of(block)
        if not block.empty.all():
            self._expect((block.points.kind, block.points.width))
            self.samplers[block.is_right].add(block)
            if self.audited.size and not block.is_right:
                self.audited.add(block)

    def part(self) -> PartialProfile:
        samples = tuple(sampler.kept() for sampler in self._all)
        return PartialProfile(self.totals, self._shape, tuple(sampler.ceiling for sampler in self._all), samples)

    def merge(self, part: PartialProfile) -> None:
        if part.shape is not None:
            self._expect(part.shape)
        self.totals = [ours + theirs for ours, theirs in zip(self.totals, part.totals, strict=True)]
        for sampler, rows, ceiling in zip(self._all, part.samples, part.ceilings, strict=True):
            sampler.merge(rows, ceiling)

    def _expect(self, shape: tuple[Kind, int]) -> None:
        self._shape = self._shape or shape
        check_alike(self._shape, shape)


def sample_seed(seed: int) -> int:
    return seeds.derive(seed, "sample")
