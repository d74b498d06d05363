"""What a user may choose about a join, checked in one place. Importing this loads neither NumPy nor Beam."""

from __future__ import annotations

import numbers
from dataclasses import dataclass

from beamjoin.errors import InputError

STRATEGIES = ("adaptive", "paper", "single-level", "all-pairs")
ESTIMATORS = ("sampled", "counted")
TILE_METHODS = ("cheapest", "scan", "hash", "prefix", "projection", "sift")
MOST_AUDITED = 100_000
#: A run in one process keeps so much in memory: of what stays to its end, and of what is read once.
MEMORY_BYTES, READ_ONCE_BYTES = 768 << 20, 384 << 20


@dataclass(frozen=True)
class Settings:
    """The keyword arguments that every join, cluster and dedup accepts.

    Attributes:
        recall: Each true pair is found with at least this probability. 1 gives the exact answer.
        partitions: Plan for this many workers. None means the runner's number of workers.
        strategy: Which levels to open.
        estimator: How points learn their level.
        seed: The source of all randomness.
        threads: Threads in one worker. None means every core on the in-process runner, and one elsewhere.
        audit: Join this many sampled rows exactly, and report the recall reached.
        tile_bytes: The cap on a tile's points, which overrides ``partitions``. None leaves it to ``tile_cap``.
        tile_method: How a tile joins a bucket. Anything but "cheapest" is for tests and experiments.
    """

    recall: float = 0.99
    partitions: int | None = None
    strategy: str = "adaptive"
    estimator: str = "sampled"
    seed: int = 0
    threads: int | None = None
    audit: int = 0
    tile_bytes: int | None = None
    tile_method: str = "cheapest"

    def __post_init__(self) -> None:
        if not isinstance(self.recall, numbers.Real) or not 0 < self.recall <= 1:
            raise InputError(f"recall must be above 0 and at most 1, got {self.recall!r}; for 99% write 0.99")
        if self.partitions is not None:
            _check_whole("partitions", self.partitions, 1, 1 << 20)
        if self.threads is not None:
            _check_whole("threads", self.threads, 1, 1024)
        _check_whole("seed", self.seed, -(1 << 63), (1 << 64) - 1)
        _check_whole("audit", self.audit, 0, MOST_AUDITED)
        if self.tile_bytes is not None:
            _check_whole("tile_bytes", self.tile_bytes, 1 << 10, 1 << 36)
        check_choice("strategy", self.strategy, STRATEGIES)
        check_choice("estimator", self.estimator, ESTIMATORS)
        check_choice("tile_method", self.tile_method, TILE_METHODS)

    @property
    def tile_cap(self) -> int:
        """One partition has a machine to itself, and is quickest as one tile. On a cluster each core holds a tile."""
        return self.tile_bytes or (2 << 30 if (self.partitions or 1) == 1 else 512 << 20)


def check_choice(name: str, value: str, choices: tuple[str, ...]) -> None:
    if value not in choices:
        raise InputError(f"{name} must be one of {', '.join(choices)}; got {value!r}")


def _check_whole(name: str, value: object, least: int, most: int) -> None:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or not least <= int(value) <= most:
        raise InputError(f"{name} must be a whole number from {least:,} to {most:,}, got {value!r}")
