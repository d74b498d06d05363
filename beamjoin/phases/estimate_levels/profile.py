"""Totals and samples of the input. Neither depends on how rows are cut into blocks, or on the order of the blocks."""

from __future__ import annotations

import dataclasses
import math
from dataclasses import dataclass, field

import numpy as np

from beamjoin.core import seeds
from beamjoin.core.block import Block
from beamjoin.core.parcels import Parcel
from beamjoin.core.points import Kind, Points, check_alike

SAMPLE_BYTES = 32 << 20
_NO_CEILING = (1 << 64) - 1


@dataclass(frozen=True, eq=False)
class Sample(Parcel):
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
    """Of one input. ``points`` are the rows that are not empty, and ``point_bytes`` their size."""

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
    """Keeps the rows with the least hashes: at most ``size`` of them, and SAMPLE_BYTES unless that leaves none."""

    size: int
    seed: int
    ceiling: int = _NO_CEILING
    parts: list[Sample] = field(default_factory=list)

    def fit(self, totals: Totals) -> None:
        """Keep no more than the whole input's sample can use. The result is the same whenever this is called."""
        self.size = min(self.size, SAMPLE_BYTES * totals.points // max(totals.point_bytes, 1) + 1)
        # Fewer than `size` + 1 rows lie under this ceiling with a chance below 1e-15.
        expected = self.size + 9 * math.isqrt(self.size) + 90
        self.ceiling = min(self.ceiling, _NO_CEILING * expected // max(totals.points, 1))

    def add(self, block: Block) -> None:
        priorities = seeds.scramble(block.rows, self.seed)
        self._hold(self._least(Sample(block.rows, block.points, priorities, block.blocking_keys, 0), ~block.empty))

    def merge(self, other: Sampler) -> None:
        self.ceiling = min(self.ceiling, other.ceiling)
        self._hold(other.parts)

    def result(self) -> Sample | None:
        if self.parts:
            rows, priorities, blocking_keys = (
                None if getattr(self.parts[0], name) is None else np.concatenate([getattr(p, name) for p in self.parts])
                for name in ("rows", "priorities", "blocking_keys")
            )
            assert rows is not None and priorities is not None
            points = Points.concatenate([part.points for part in self.parts])
            self.parts = self._least(Sample(rows, points, priorities, blocking_keys, 0), True)
        return self.parts[0] if self.parts else None

    def _hold(self, parts: list[Sample]) -> None:
        self.parts += parts
        if sum(map(len, self.parts)) > 2 * self.size or sum(p.points.nbytes for p in self.parts) > 2 * SAMPLE_BYTES:
            self.result()

    def _least(self, among: Sample, allowed: np.ndarray | bool) -> list[Sample]:
        """Those of these rows that fit, if any. Lowers the ceiling to the first that does not."""
        priorities = among.priorities
        index = np.flatnonzero((priorities < self.ceiling) & allowed)
        if len(index) > self.size + 1:
            index = index[np.argpartition(priorities[index], self.size)[: self.size + 1]]
        index = index[np.argsort(priorities[index])]
        fitting = min(self.size, int(np.searchsorted(np.cumsum(among.points.sizes()[index]), SAMPLE_BYTES)) + 1)
        if fitting < len(index):
            self.ceiling, index = int(priorities[index[fitting]]), index[:fitting]
        if not len(index):
            return []
        blocking_keys = None if among.blocking_keys is None else among.blocking_keys[index]
        return [Sample(among.rows[index], among.points.take(index), priorities[index], blocking_keys, self.ceiling)]


class Profile:
    """Totals and a sample for each input, and the rows of the first that the audit will watch.

    Given the inputs' ``totals``, it counts nothing itself, and holds only rows that may be in the final samples.
    """

    def __init__(self, sample_size: int, audit_size: int, seed: int, totals: list[Totals] | None = None) -> None:
        self.totals, self._counts = totals or [Totals(), Totals()], totals is None
        self.samplers = [Sampler(sample_size, sample_seed(seed)) for _ in self.totals]
        self.audited = Sampler(audit_size, seeds.derive(seed, "audit"))
        self._shape: tuple[Kind, int] | None = None
        if totals is not None:
            self.fit()

    def fit(self) -> None:
        """Call this once the totals are complete."""
        for sampler, totals in zip([*self.samplers, self.audited], [*self.totals, self.totals[0]], strict=True):
            sampler.fit(totals)

    def add(self, block: Block) -> None:
        if self._counts:
            self.totals[block.is_right] += Totals.of(block)
        if not block.empty.all():
            self._expect((block.points.kind, block.points.width))
            self.samplers[block.is_right].add(block)
            if self.audited.size and not block.is_right:
                self.audited.add(block)

    def settle(self) -> bool:
        """Drop what cannot be in the samples, and say whether anything is left that the planner needs."""
        return any([sampler.result() is not None for sampler in (*self.samplers, self.audited)]) or self._counts

    def merge(self, other: Profile) -> None:
        if other._shape is not None:
            self._expect(other._shape)
        for side in (0, 1):
            if self._counts:
                self.totals[side] += other.totals[side]
            self.samplers[side].merge(other.samplers[side])
        self.audited.merge(other.audited)

    def _expect(self, shape: tuple[Kind, int]) -> None:
        self._shape = self._shape or shape
        check_alike(self._shape, shape)


def sample_seed(seed: int) -> int:
    return seeds.derive(seed, "sample")
