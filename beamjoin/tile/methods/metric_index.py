"""The method that leaves a bucket to the metric's own exact index."""

from __future__ import annotations

from beamjoin.tile.methods.base import Prepared, TileMethod
from beamjoin.tile.workspace import Product


class MetricIndex(TileMethod):
    """The index that ``Metric.index`` builds. Containment, sparse cosine and Levenshtein each have one."""

    name, flags, uses_prefilter = "index", ("prefix",), False

    def least_cost(self, product: Product) -> float:
        return self.work.plan.metric.index_cost(self.work.points, product.members)

    def prepare(self, product: Product) -> Prepared:
        index = self.work.plan.metric.index(self.work.points, *product, self.work.threads)
        return Prepared(index.cost, index.tasks)
