"""A run's stats, in words."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from beamjoin.metrics import Metric
from beamjoin.metrics.containment import SHORT_SET, Containment
from beamjoin.read.description import quoted

Stats = Mapping[str, Any]


def summarize(command: str, stats: Stats, seconds: float, metric: Metric, bad_rows_path: str | None) -> str:
    """The closing summary: what came out, what was left out, and the audit."""
    rows = _counted(stats["rows"], "row")
    if command == "join":
        lines = [f"{_counted(stats['pairs'], 'pair')} among {rows} in {seconds:.1f} s"]
    elif command == "cluster":
        lines = [f"{_counted(stats['clusters'], 'cluster')} among {rows} in {seconds:.1f} s"]
    elif command == "dedup":
        lines = [f"Kept {_counted(stats['kept'], 'row')} and removed {stats['removed']:,} in {seconds:.1f} s"]
    else:
        lines = []
    if lines and "compared" in stats:
        lines.append(f"Compared {stats['compared']}")
    for key, whose in (("header", "the"), ("right_header", "the second input's")):
        if key in stats:
            lines.append(f"Took {quoted(stats[key])} for {whose} header; --no-header would read it as a row")
    if "unmatched_rows" in stats:
        lines.append(f"{_counted(stats['unmatched_rows'], 'left row')} had no partner")
    if stats["empty_rows"]:
        outcome = "matched nothing and stayed" if command == "dedup" else "can match nothing"
        lines.append(f"{_counted(stats['empty_rows'], 'empty row')} {outcome}")
    if bad_rows_path:
        lines.append(
            f"{_counted(stats['bad_rows'], 'bad row')} set aside in {bad_rows_path}: {stats['rows_read']:,} read = "
            f"{stats['rows_used']:,} used + {stats['empty_rows']:,} empty + {stats['bad_rows']:,} bad"
        )
    tokens = metric.tokens
    short = stats.get("short_rows", 0) if tokens.startswith("words") else 0
    if short and isinstance(metric, Containment):
        lines.append(f"{_counted(short, 'row')} too short for {tokens} cannot be found in longer rows; try fewer words")
    elif 2 * short > stats["rows_used"]:
        ignored = "case is" if getattr(metric, "keep_punctuation", False) else "case and punctuation are"
        lines.append(
            f"Most rows are too short for {tokens}, so only rows with the same words match ({ignored} ignored); "
            "try --tokens chars:3"
        )
    if 2 * stats.get("short_pairs", 0) > stats.get("pairs_from_tiles", stats.get("pairs", 0)):
        lines.append(
            f"Most pairs have a very short row, of at most {SHORT_SET} tokens, which many longer rows contain by "
            "chance. Leave such rows out, or use longer tokens."
        )
    if "audit_recall" in stats:
        lines.append(_audit(stats))
    return "\n".join(lines)


def describe_plan(stats: Stats) -> str:
    """What ``beamjoin plan`` prints."""
    if stats["expected_pairs"] is None:
        pairs = f"too few for the sample to see; probably at most {_rounded(stats['pairs_at_most'])}"
    else:
        pairs = f"about {_rounded(stats['expected_pairs'])}"
    used = stats["rows"] - stats["empty_rows"]
    facts = {
        **({"Compared": stats["compared"]} if "compared" in stats else {}),
        "Rows": f"{stats['rows']:,}" + (f" ({stats['empty_rows']:,} empty)" if stats["empty_rows"] else ""),
        "Expected pairs": pairs,
        "Partitions": f"{stats['partitions']:,}",
        "Deepest level": f"{stats['kappa']} (kappa)",
        "Tiles": f"{round(stats['tiles']):,}",
        "Copies shuffled": f"{round(stats['copies']):,}" + (f" ({stats['copies'] / used:.1f} a point)" if used else ""),
        "Shuffle": _size(stats["shuffle_bytes"]),
        "Memory": _size(stats["memory_bytes"]),
    }
    lines = [f"{name:<17}{value}" for name, value in facts.items()]
    lines += ["", "Level  Repetitions  Active points"]
    active = {int(level): points for level, points in stats["points_per_level"].items()}
    for level, repetitions in sorted((int(level), count) for level, count in stats["levels"].items()):
        lines.append(f"{level:>5}  {repetitions:>11,}  {round(active.get(level, 0)):>13,}")
    return "\n".join(lines)


def _audit(stats: Stats) -> str:
    if stats["audit_recall"] is None:
        return "Audit: the sampled rows have no near pair, so the recall is unknown; try a larger --audit"
    low, high = stats["audit_interval"]
    return (
        f"Audit: recall {stats['audit_recall']:.4f} (95% interval {low:.4f} to {high:.4f}), "
        f"from {_counted(stats['audit_pairs'], 'true best pair' if stats.get('top') else 'true pair')}"
    )


def _counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def _rounded(estimate: float) -> str:
    """Two significant digits, which is all that a sample can give."""
    return f"{round(float(f'{estimate:.2g}')):,}"


def _size(size: float) -> str:
    for unit in ("bytes", "kB", "MB", "GB"):
        if size < 999.5:
            return f"{size:.3g} {unit}"
        size /= 1000
    return f"{size:,.1f} TB"
