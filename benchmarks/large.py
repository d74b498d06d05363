"""Race beamjoin against the strongest peer on each large job, and rewrite docs/benchmarks.md after each."""

import argparse
import functools
import json
import math
import re
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow.parquet as pq

from benchmarks import datasets, exact_vectors, ours, page, store, tune
from benchmarks.baselines import bands
from benchmarks.jobs import LARGE_VECTOR_JOBS, Job
from benchmarks.paths import ROOT, WORK
from benchmarks.process import BEAMJOIN, RunFailed, run

#: The sides take turns until each has run so often, or for so long in all.
MOST_TURNS, ENOUGH_SECONDS = 3, 10
BANDS = ("8", "5")
METHODS = ("scan", "hash", "projection")
_STATS = WORK / "large-stats.json"

Result = dict[str, Any]
Side = Callable[[], Result]


def _beamjoin(*arguments: str | Path, timeout: float = 900) -> Result:
    done = run(BEAMJOIN, *arguments, "--stats", _STATS, timeout=timeout)
    stats = json.loads(_STATS.read_text())
    return done.figures() | {key: stats[key] for key in ("rows", "pairs", "kept", "removed", "tiles") if key in stats}


def _baseline(name: str, *arguments: object) -> Result:
    done = run(sys.executable, "-m", f"benchmarks.baselines.{name}", *map(str, arguments), PYTHONPATH=str(ROOT))
    return done.figures() | {"printed": done.stdout.strip()}


def _in_turns(**sides: Side) -> dict[str, Result]:
    """Each side's middle run. Taking turns lets a slow spell of the machine fall on all."""
    runs: dict[str, list[Result]] = {name: [] for name in sides}
    for _ in range(MOST_TURNS):
        for name, side in sides.items():
            if sum(each["seconds"] for each in runs[name]) < ENOUGH_SECONDS:
                runs[name].append(side())
    ordered = {name: sorted(own, key=lambda each: each["seconds"]) for name, own in runs.items()}
    return {name: own[(len(own) - 1) // 2] | {"runs": len(own)} for name, own in ordered.items()}


def _pairs_in(output: str) -> int:
    return pq.read_metadata(WORK / output).num_rows


def _cache(*paths: str | Path) -> None:
    """Bring inputs into the file cache, so that the side that goes first is not the one to pay for the disk."""
    for path in paths:
        with open(path, "rb", buffering=0) as file:
            while file.read(1 << 24):
                pass


def _corpus(name: str) -> tuple[Path, list[str], str]:
    """A corpus, its files, and their extension."""
    path = datasets.fetch(name)
    files = sorted(path.iterdir()) if path.is_dir() else [path]
    _cache(*files)
    return path, list(map(str, files)), files[0].suffix


def dedup(name: str) -> Result:
    path, files, suffix = _corpus(name)
    return _in_turns(
        ours=lambda: _beamjoin("dedup", path, "--threshold", "0.8", "-o", f"kept{suffix}"),
        peer=lambda: _baseline("bands", *BANDS, f"bands{suffix}", *files),
    ) | {"title": f"{path.stem}, `dedup` at 0.8", "tool": "bands.py", "settings": "{} bands of {}".format(*BANDS)}


def wrongly_removed(name: str) -> Result:
    """How many of the rows that bands.py removes are near none that it keeps, by an exact join."""
    path, files, suffix = _corpus(name)
    if not (WORK / f"bands{suffix}.npy").exists():
        _baseline("bands", *BANDS, f"bands{suffix}", *files)
    bands.write_rows(files, ~np.load(WORK / f"bands{suffix}.npy"), str(WORK / f"gone{suffix}"))
    options = ["--against", f"bands{suffix}", "--only-against", "--threshold", "0.8", "--recall", "1"]
    left = _beamjoin("dedup", f"gone{suffix}", *options, "-o", f"kept{suffix}")
    empty = json.loads(_STATS.read_text())["empty_rows"]
    return {"title": path.stem, "removed": left["kept"] + left["removed"], "wrongly": left["kept"], "empty": empty}


def vectors(job: Job) -> Result:
    true, settings = exact_vectors.reference(job)[0], tune.chosen("cells", job)
    _cache(job.path)
    result = _in_turns(
        ours=lambda: _beamjoin("join", *job.arguments(), "-o", "ours.parquet"),
        peer=lambda: _baseline("cells", job.path, job.metric, job.bound, *settings.values(), "cells.parquet"),
    )
    exact_vectors.check(job, "ours.parquet")
    for side, output in (("ours", "ours.parquet"), ("peer", "cells.parquet")):
        result[side]["recall"] = _pairs_in(output) / true
    shown = "{cells} cells, {probes} probes".format(**settings)
    return result | {"title": job.title, "tool": "cells.py", "settings": shown, "true_pairs": true}


def exact(job: Job) -> Result:
    """The same pairs with --recall 1, and under L2 on the rows at length 1, against products over all pairs."""
    unit = WORK / f"unit-{job.path.name}"
    if not unit.exists():
        rows = np.load(job.path)
        np.save(unit, (rows / np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), 1e-30))[rows.any(axis=1)])
    as_l2 = [str(unit), "--metric", "l2", "--radius", f"{math.sqrt(2 - 2 * job.bound):.9f}"]
    result = {"title": job.title, "exact": _beamjoin("join", *job.arguments(), "--recall", "1", "-o", "ours.parquet")}
    exact_vectors.check(job, "ours.parquet", least_recall=1)
    result["l2"] = _beamjoin("join", *as_l2, "-o", "ours.parquet")
    return result | {"products": float(_baseline("products", job.path, job.bound, 2)["printed"])}


def methods(job: Job) -> Result:
    """A forced method is stopped once it can no longer beat the chosen one."""
    seconds = {"cheapest": _beamjoin("join", *job.arguments(), "--count")["seconds"]}
    for method in METHODS:
        try:
            options = ["--count", "--tile-method", method]
            seconds[method] = _beamjoin("join", *job.arguments(), *options, timeout=seconds["cheapest"])["seconds"]
        except RunFailed as failure:
            if not failure.ran_out_of_time:
                raise
    return {"title": job.title, "seconds": seconds}


def partitions() -> Result:
    job = LARGE_VECTOR_JOBS["million-0.9"]
    options = {"one tile": [], "just past one tile": ["--tile-bytes", "950M"], "16 partitions": ["--partitions", "16"]}
    runs = {name: _beamjoin("join", *job.arguments(), *own, "-o", "ours.parquet") for name, own in options.items()}
    return {"title": job.title, "runs": runs}


def tfidf() -> Result:
    path, options = datasets.fetch("places.txt"), ["--metric", "tfidf", "--threshold", "0.8", "--top", "20"]
    result = _in_turns(
        ours=lambda: _beamjoin("join", path, *options, "-o", "ours.parquet"),
        peer=lambda: _baseline("names", "tfidf", path, 0.8, 20, "peer.parquet"),
    )
    result["peer"]["pairs"] = _pairs_in("peer.parquet")
    return result | {"title": "place names, `tfidf` 0.8, `--top 20`", "tool": "sp-matmul-rs", "settings": "2 threads"}


def edits(radius: int) -> Result:
    path = datasets.fetch("ascii-places.txt")
    result = _in_turns(
        ours=lambda: _beamjoin("join", path, "--metric", "levenshtein", "--radius", str(radius), "-o", "ours.parquet"),
        peer=lambda: _baseline("names", "edits", path, radius, "peer.parquet"),
    )
    result["peer"]["pairs"] = _pairs_in("peer.parquet")
    title = f"ASCII place names, `levenshtein` {radius}"
    return result | {"title": title, "tool": "symscan", "settings": "2 threads", "import": ours.import_seconds()}


def containment() -> Result:
    _corpus("kernels")
    options = ["--metric", "containment", "--threshold", "0.8", "--only-against", "-o", "kept.jsonl"]
    return _beamjoin("dedup", datasets.fetch("kernels"), "--against", datasets.fetch("test-set.parquet"), *options)


def matching() -> Result:
    join = ["join", datasets.fetch("places.csv"), "--column", "name", "--tokens", "chars:3", "--threshold", "0.5"]
    options = {"all pairs": [], "`--top 1`": ["--top", "1"], "`--block-on country`": ["--block-on", "country"]}
    return _in_turns(
        **{name: functools.partial(_beamjoin, *join, *own, "-o", "ours.csv") for name, own in options.items()}
    )


CASES: dict[str, Side] = {
    **{f"race {name}": functools.partial(dedup, name) for name in ("kernels", "paragraphs.parquet")},
    **{f"race {name}": functools.partial(vectors, job) for name, job in LARGE_VECTOR_JOBS.items()},
    "race tfidf": tfidf,
    **{f"race edits-{radius}": functools.partial(edits, radius) for radius in (1, 2)},
    **{f"wrong {name}": functools.partial(wrongly_removed, name) for name in ("kernels", "paragraphs.parquet")},
    "containment": containment,
    "matching": matching,
    "partitions": partitions,
    **{
        f"{case.__name__} {name}": functools.partial(case, job)
        for case in (exact, methods)
        for name, job in LARGE_VECTOR_JOBS.items()
    },
}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.large", description=__doc__)
    parser.add_argument("pattern", nargs="?", default="", help=f"run only the cases that match, of: {', '.join(CASES)}")
    parser.add_argument("--prepare", action="store_true", help="fetch, install and tune, and time nothing")
    args = parser.parse_args()
    ours.install()
    for name, job in LARGE_VECTOR_JOBS.items():
        if re.search(args.pattern, f"race {name}"):
            datasets.fetch(job.path.name)
            tune.chosen("cells", job)
    for name, case in CASES.items():
        if re.search(args.pattern, name) and not args.prepare:
            print(name, result := case(), flush=True)
            store.update("large", name, result)
            page.rewrite()


if __name__ == "__main__":
    main()
