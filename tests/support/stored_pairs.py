"""A source of pairs other than the join: an Arrow file that holds them."""

import dataclasses

import numpy as np
import oracle

from beamjoin.core.block import PairBlock, arrow_of
from beamjoin.exchange import codec
from beamjoin.phases.join import Pairs


@dataclasses.dataclass
class StoredPairs:
    path: object
    by_points = False

    @staticmethod
    def of(path, metric, rows):
        """The oracle's pairs among rows whose ids are their numbers."""
        left, right = np.array(sorted(oracle.near_pairs(metric, rows))).T
        scores = oracle.scores(metric.name, rows, rows)[left, right]
        path.write_bytes(codec.encode(PairBlock(left, right, arrow_of(left), arrow_of(right), scores)))
        return StoredPairs(path)

    def pairs(self, graph, metric, blocks, mode="pairs", top=None):
        path = self.path
        return Pairs(graph.step("ReadPairs", None, lambda *_: [codec.decode(path.read_bytes())]).main)
