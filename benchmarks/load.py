"""The load experiment: what each strategy shuffles. `benchmarks.load_page` turns its results into docs/load.md.

Every count comes from the real pipeline, stopped after routing, so no payload has to fit this machine.
"""

import argparse
import functools
import json
import re
import sys
from collections.abc import Iterator
from typing import Any
from unittest import mock

import numpy as np
import pyarrow as pa

from beamjoin import runner
from beamjoin.core.block import Block
from beamjoin.core.points import Points
from beamjoin.exchange.blocks import Blocks, stored
from beamjoin.exchange.context import ExecutionContext
from beamjoin.exchange.graph import Graph
from beamjoin.exchange.local import LocalRef
from beamjoin.jobs.job import collect
from beamjoin.lsh.levels import Levels
from beamjoin.metrics import METRICS, Jaccard, Metric
from beamjoin.metrics.tokens import hash_sets
from beamjoin.phases.estimate_levels import planner
from beamjoin.phases.join import Join
from beamjoin.read.options import ReadOptions
from beamjoin.read.source import open_source
from beamjoin.settings import STRATEGIES, Settings
from benchmarks import store
from benchmarks.jobs import JOBS
from benchmarks.paths import WORK
from benchmarks.process import run

PARTITIONS = (16, 256, 4096)
DATA_SETS = ("descriptions", "retail", "navec", "fashion-cosine", "places", "fingerprints-jaccard", "cyclones-frechet")
CLUSTER_SIZES = (0, 500, 1000, 2000, 4000, 8000)


@functools.lru_cache(2)
def _points(name: str) -> tuple[Metric, list[Points]]:
    job = JOBS[name]
    if name == "retail":
        metric: Metric = Jaccard(0.5, "split")
    else:
        metric = METRICS[job.metric](job.bound, *([job.tokens] if job.tokens else []))
    source = open_source(str(job.path), ReadOptions(), metric.kinds)
    return metric, [batch.parse(metric).points for split in source.splits() for batch in split.batches()]


def _cluster(size: int) -> list[Points]:
    """Sets that share 20 tokens and have one of their own."""
    sets = [[*(f"shared {k}" for k in range(20)), f"own {row}"] for row in range(size)]
    return [hash_sets(pa.array(sets))] if size else []


def _blocks(metric: Metric, parts: list[Points]) -> list[Block]:
    starts = np.cumsum([0, *map(len, parts)]).tolist()
    return [
        Block(start, pa.array(np.arange(start, start + len(points))), points, metric.is_empty(points))
        for start, points in zip(starts, parts, strict=False)
    ]


def _figures(metric: Metric, parts: list[Points], **settings: Any) -> dict[str, Any]:
    pipeline, results = runner.new_pipeline(), list[dict[str, Any]]()
    graph = Graph(pipeline, ExecutionContext.of(pipeline).with_scratch(pipeline, None, frees=True))
    shared = LocalRef.to(_blocks(metric, parts), pipeline)
    blocks = stored(graph, graph.plain_step("Blocks", None, lambda *_: shared.get()), 0)
    Join(Settings(**settings)).pairs(graph, metric, Blocks(blocks, 1), mode="routes")
    graph.plain_step("Collect", graph.finish(), functools.partial(collect, LocalRef.to(results, pipeline)))
    runner.run(pipeline)
    (figures,) = results
    kept = "rows kappa p1 p2 levels points_per_level keys_emitted keys_kept tiles largest_tile copies_shuffled pairs"
    sizes = ("estimate_bytes", "key_bytes", "payload_bytes", "largest_tile_bytes", "largest_shard_bytes", "point_bytes")
    return {key: figures[key] for key in (*kept.split(), *sizes)}


def _strategies(metric: Metric, parts: list[Points], partitions: int) -> dict[str, Any]:
    return {name: _figures(metric, parts, partitions=partitions, strategy=name) for name in STRATEGIES}


def _against_each_level(metric: Metric, parts: list[Points], seed: int = 0) -> dict[str, Any]:
    """adaptive at 4,096 partitions, and every level from 1 to kappa as the only open one."""
    runs = {"adaptive": _figures(metric, parts, partitions=4096, seed=seed)}
    full_levels = planner.full_levels
    for level in range(1, runs["adaptive"]["kappa"] + 1):

        def cut_short(*arguments: Any, level: int = level) -> Levels:
            return full_levels(*arguments).only(tuple(range(level + 1)))

        with mock.patch.object(planner, "full_levels", cut_short):
            runs[f"level {level}"] = _figures(metric, parts, partitions=4096, seed=seed, strategy="single-level")
    return runs


def _forecast(name: str) -> dict[str, Any]:
    """What the `plan` command says at 256 partitions and by default, beside the default join's pairs and memory."""
    path = WORK / "load-figures.json"
    arguments = [*JOBS[name].arguments(), "--stats", str(path)]
    if name == "retail":
        arguments += ["--metric", "jaccard", "--threshold", "0.5"]

    def beamjoin(*words: str) -> dict[str, Any]:
        result = run(sys.executable, "-m", "beamjoin", *words, *arguments)
        figures = json.loads(path.read_text())
        kept = ("copies", "expected_pairs", "pairs_at_most", "memory_bytes", "pairs")
        return {key: figures[key] for key in kept if key in figures} | {
            "peak_bytes": result.peak_bytes,
            "peak_anonymous_bytes": result.peak_anonymous_bytes,
        }

    return {
        "split": beamjoin("plan", "--partitions", "256"),
        "plan": beamjoin("plan"),
        "join": beamjoin("join", "--count"),
    }


def _cases() -> Iterator[tuple[str, Any]]:
    for name in DATA_SETS:
        for p in PARTITIONS:
            yield f"{name} {p}", lambda name=name, p=p: _strategies(*_points(name), p)

    def baskets(size: int) -> dict[str, Any]:
        metric, parts = _points("retail")
        return _strategies(metric, [parts[0].slice(0, 4000), *_cluster(size)], 4096)

    for size in CLUSTER_SIZES:
        yield f"cluster {size}", functools.partial(baskets, size)
    yield "mixed", lambda: _strategies(Jaccard(0.5), [*_points("descriptions")[1], *_cluster(6000)], 4096)
    for seed in range(3):
        crowded = functools.partial(_against_each_level, Jaccard(0.6, "split"), seed=seed)
        yield f"crowded {seed}", lambda crowded=crowded: crowded([*_points("retail")[1], *_cluster(10_000)])
    yield "million-paragraphs", lambda: _against_each_level(*_points("paragraphs"))
    yield (
        "estimators",
        lambda: {
            name: _figures(*_points("places"), partitions=256, strategy="paper", estimator=name)
            for name in ("sampled", "counted")
        },
    )
    for name in DATA_SETS:
        yield f"plan {name}", functools.partial(_forecast, name)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("pattern", nargs="?", default="", help="run only the cases whose name matches")
    options = parser.parse_args()
    results = (store.load("load") or {}).get("cases", {})
    for name, case in _cases():
        if re.search(options.pattern, name):
            results[name] = case()
            store.save("load", {"cases": results})
            print(name, {key: run.get("copies_shuffled", run.get("copies")) for key, run in results[name].items()})


if __name__ == "__main__":
    main()
