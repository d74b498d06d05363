"""What every tile method provides."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import ClassVar, NamedTuple

from beamjoin.tile.workspace import Product, Task, Workspace


class Prepared(NamedTuple):
    """A method's work on one product: the CPU cycles that it expects to take, and the tasks that do it."""

    cost: float
    tasks: Callable[[], Iterator[Task]]


class TileMethod(ABC):
    """A way to propose the candidate pairs of a large bucket. One object serves all the buckets of a tile.

    To add a method, write a subclass and list it in ``choice.METHODS``.

    Attributes:
        name: Its key in the stats.
        flags: The values of ``--tile-method`` that force it.
        uses_prefilter: Whether its tasks read the tile's prefilter stages, which are then built first.
    """

    name: ClassVar[str]
    flags: ClassVar[tuple[str, ...]]
    uses_prefilter: ClassVar[bool] = True

    def __init__(self, work: Workspace) -> None:
        self.work = work

    @abstractmethod
    def least_cost(self, product: Product) -> float:
        """A quick lower bound on the cycles that the method takes. Infinite where it does not apply."""

    @abstractmethod
    def prepare(self, product: Product) -> Prepared:
        """Forecast the cost, which may take a sample or an index. The tasks propose each candidate once."""
