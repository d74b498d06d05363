"""What the report's page shows. ``page.html`` lays it out."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

from markupsafe import Markup

from beamjoin.report.differences import Shown, side_by_side
from beamjoin.report.markup import counted, number, template
from beamjoin.report.sample import PairSample, SampledPair, Scale

if TYPE_CHECKING:
    from beamjoin.metrics import Metric

Stats = Mapping[str, Any]

_MOST_CLUSTERS = 10
_WORK = {
    "partitions": "Partitions",
    "keys_emitted": "Keys emitted",
    "keys_kept": "Keys kept",
    "heavy_keys": "Buckets split",
    "tiles": "Tiles",
    "copies_shuffled": "Copies shuffled",
    "candidates": "Candidate pairs",
    "verified": "Exact checks",
    "strategy": "Strategy",
    "kernel": "Kernel",
}
_SCORED = {
    "join": "Every pair that was found.",
    "cluster": "The links that formed the clusters. A pair within a cluster is not always checked.",
    "dedup": "Each removed row, against the row that was kept for it.",
}
_COUNTS = {"rows": "rows", "empty_rows": "empty rows", "bad_rows": "bad rows"}
_JOIN_COUNTS = {"pairs": "pairs", "unmatched_rows": "unmatched rows"}
_GROUP_COUNTS = {"clusters": "clusters", "kept": "kept", "removed": "removed"}


class _Card(NamedTuple):
    """One pair as the page shows it."""

    score: float
    shown_score: str
    #: The id and the value of each side.
    sides: list[tuple[str, Markup]]


def render(command: str, metric: Metric, stats: Stats, sample: PairSample, values: Mapping[int, Shown]) -> str:
    """The whole page for a join, cluster or dedup. ``values`` has the value of each of the sample's rows."""

    def cards(pairs: list[SampledPair]) -> list[_Card]:
        return [_card(metric, pair, values) for pair in pairs]

    counts, choice = _COUNTS | (_JOIN_COUNTS if command == "join" else _GROUP_COUNTS), _choice(stats)
    strongest, weakest, others = sample.shown()
    return template("page.html").render(
        command=command,
        metric=metric,
        stats=stats,
        headline=_headline(command, stats),
        choice=choice,
        counts=[(name, stats[key]) for key, name in counts.items() if key in stats],
        scored="The chosen pairs." if choice else _SCORED[command],
        histogram=_histogram(Scale.of(metric), sample.counts.tolist()),
        clusters=[(name, size) for name, size in stats.get("largest_clusters", []) if size > 1][:_MOST_CLUSTERS],
        strongest=cards(strongest),
        weakest=cards(weakest),
        others=cards(others),
        levels=_levels(stats),
        work=[(name, stats[key]) for key, name in _WORK.items() if key in stats],
    )


def _headline(command: str, stats: Stats) -> str:
    rows = counted(stats["rows"], "row")
    if command == "dedup":
        return f"{counted(stats['removed'], 'row')} removed, {stats['kept']:,} kept"
    found = counted(stats["clusters"], "cluster") if command == "cluster" else counted(stats["pairs"], "pair")
    return f"{found} among {rows}"


def _choice(stats: Stats) -> str:
    """How the pairs were chosen, or nothing if all that were found are there."""
    rules = []
    if top := stats.get("top"):
        rules.append(f"each left row's {'best partner' if top == 1 else f'{top:,} best partners'}")
    if stats.get("one_to_one"):
        rules.append("one to one, from the best pair down")
    return f"Chosen: {', then '.join(rules)}" if rules else ""


def _histogram(scale: Scale, counts: list[int]) -> tuple[list[int], list[str], list[str]] | None:
    """The heights, their labels and the ticks."""
    if not any(counts):
        return None
    last = 1 if scale.stride else 0
    spans = [dict.fromkeys((number(scale.edge(i)), number(scale.edge(i + 1) - last))) for i in range(scale.bins)]
    labels = [f"{' to '.join(span)}: {counted(count, 'pair')}" for span, count in zip(spans, counts, strict=True)]
    if scale.stride or scale.bins == 1:
        return counts, labels, [*dict.fromkeys((number(scale.low), number(scale.high - last)))]
    return counts, labels, [number(scale.edge(scale.bins * quarter / 4)) for quarter in range(5)]


def _card(metric: Metric, pair: SampledPair, values: Mapping[int, Shown]) -> _Card:
    cut = {name: getattr(metric, name, False) for name in ("ignore_accents", "keep_punctuation")}
    left, right = values[pair.left_row], values[pair.right_row]
    bodies = side_by_side(left, right, getattr(metric, "tokens", ""), metric.name == "cosine", **cut)
    # A near copy must not read as an exact one.
    shown = f"{pair.score:.7g}" if number(pair.score) == "1" else number(pair.score)
    return _Card(pair.score, shown, [(pair.left_id, bodies[0]), (pair.right_id, bodies[1])])


def _levels(stats: Stats) -> list[tuple[str, int]]:
    repetitions = {int(level): count for level, count in stats["levels"].items()}
    active = sorted((int(level), round(points)) for level, points in stats["points_per_level"].items())
    return [(f"level {level}" + f" × {repetitions.get(level, 0):,}" * (level in repetitions), n) for level, n in active]
