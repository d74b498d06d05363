from beamjoin.api import cluster, dedup, join
from beamjoin.core.points import Points
from beamjoin.errors import InputError

from beamjoin.metrics import (  # isort: skip
    L1, L2, BraunBlanquet, Containment, Cosine, DiscreteFrechet, Frechet, Hamming, HashFamily, Jaccard, Levenshtein,
    Metric, TfIdf,
)  # fmt: skip
from beamjoin.phases.emit_keys.transform import EmitKeys
from beamjoin.phases.estimate_levels.transform import EstimateLevels
from beamjoin.phases.filter_active_keys.transform import FilterActiveKeys
from beamjoin.phases.join_buckets.transform import JoinBuckets
from beamjoin.transforms.public import Cluster, Deduplicate, Pair, SimilarityJoin, ToBlocks

__version__: str
__all__ = [  # noqa: RUF022
    "join", "cluster", "dedup", "InputError", "Points", "SimilarityJoin", "Cluster", "Deduplicate", "Pair", "ToBlocks",
    "Cosine", "Jaccard", "BraunBlanquet", "L2", "L1", "Hamming", "Frechet", "DiscreteFrechet", "Containment", "TfIdf",
    "Levenshtein", "Metric", "HashFamily", "EstimateLevels", "EmitKeys", "FilterActiveKeys", "JoinBuckets",
]  # fmt: skip
