"""Find every pair of similar records: the adaptive LSH similarity join on Apache Beam.

Names are imported when they are first used, so that ``import beamjoin`` loads neither Beam nor NumPy. Editors and type
checkers find them in ``__init__.pyi``.
"""

from importlib import import_module
from typing import Any

_MODULES = {
    "api": ("join", "cluster", "dedup"),
    "errors": ("InputError",),
    "core.points": ("Points",),
    "metrics": (
        *("Cosine", "Jaccard", "BraunBlanquet", "L2", "L1", "Hamming", "Frechet", "DiscreteFrechet"),
        *("Containment", "TfIdf", "Levenshtein", "Metric", "HashFamily"),
    ),
    "transforms.public": ("SimilarityJoin", "Cluster", "Deduplicate", "Pair", "ToBlocks"),
    "phases.estimate_levels.transform": ("EstimateLevels",),
    "phases.emit_keys.transform": ("EmitKeys",),
    "phases.filter_active_keys.transform": ("FilterActiveKeys",),
    "phases.join_buckets.transform": ("JoinBuckets",),
}
__all__ = [name for names in _MODULES.values() for name in names]


def __getattr__(name: str) -> Any:
    if name == "__version__":
        from importlib import metadata

        return next((found.version for found in metadata.distributions(name=__name__)), "(not installed)")
    for module, names in _MODULES.items():
        if name in names:
            from beamjoin.startup import importing

            with importing():
                return globals().setdefault(name, getattr(import_module(f"{__name__}.{module}"), name))
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
