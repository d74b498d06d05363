"""Choosing the cheapest method for each large bucket of a tile."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterator

from beamjoin.tile.methods.base import TileMethod
from beamjoin.tile.methods.hashing import Hashing
from beamjoin.tile.methods.metric_index import MetricIndex
from beamjoin.tile.methods.prefixes import PrefixFilter
from beamjoin.tile.methods.projection_filter import ProjectionFilter
from beamjoin.tile.methods.scan import Scan
from beamjoin.tile.workspace import Product, Task, Workspace

#: The rivals of the scan. Those that are quick to forecast come first, as a low forecast may spare building an index.
METHODS: tuple[type[TileMethod], ...] = (ProjectionFilter, Hashing, PrefixFilter, MetricIndex)


class MethodChoice:
    """The methods of one tile, with ``pairs``, which counts the pairs in the buckets that each was given."""

    def __init__(self, work: Workspace) -> None:
        self._work, self._scan, self._forced = work, Scan(work), work.plan.method != "cheapest"
        self.rivals = [method(work) for method in METHODS if not self._forced or work.plan.method in method.flags]
        self.pairs = Counter[str]()

    def tasks(self, product: Product) -> Iterator[Task]:
        """The tasks of the cheapest method. A forced method is taken wherever it applies, and the scan elsewhere."""
        # Preparing a method takes time too, so it is tried only if it might halve the cost.
        bounds = [2 * method.least_cost(product) for method in self.rivals]
        chosen: TileMethod = self._scan
        best = self._scan.at_most(product)
        if self._forced:
            best = best._replace(cost=math.inf)
        elif min(bounds) < best.cost:
            best = self._scan.prepare(product)
        for method, bound in zip(self.rivals, bounds, strict=True):
            if bound < best.cost and (prepared := method.prepare(product)).cost < best.cost:
                chosen, best = method, prepared
        self.pairs[chosen.name] += product.pairs
        if chosen.uses_prefilter:
            _ = self._work.stages  # built here, on all threads
        return best.tasks()
