from beamjoin.api import cluster, dedup, join
from beamjoin.core.points import Points
from beamjoin.errors import InputError
from beamjoin.metrics import (
    L1,
    L2,
    BraunBlanquet,
    Containment,
    Cosine,
    DiscreteFrechet,
    Frechet,
    Hamming,
    HashFamily,
    Jaccard,
    Levenshtein,
    Metric,
    TfIdf,
)
from beamjoin.phases.emit_keys.transform import EmitKeys
from beamjoin.phases.estimate_levels.transform import EstimateLevels
from beamjoin.phases.filter_active_keys.transform import FilterActiveKeys
from beamjoin.phases.join_buckets.transform import JoinBuckets
from beamjoin.transforms.public import Cluster, Deduplicate, Pair, SimilarityJoin, ToBlocks

__version__: str
__all__ = [
    "L1",
    "L2",
    "BraunBlanquet",
    "Cluster",
    "Containment",
    "Cosine",
    "Deduplicate",
    "DiscreteFrechet",
    "EmitKeys",
    "EstimateLevels",
    "FilterActiveKeys",
    "Frechet",
    "Hamming",
    "HashFamily",
    "InputError",
    "Jaccard",
    "JoinBuckets",
    "Levenshtein",
    "Metric",
    "Pair",
    "Points",
    "SimilarityJoin",
    "TfIdf",
    "ToBlocks",
    "cluster",
    "dedup",
    "join",
]
