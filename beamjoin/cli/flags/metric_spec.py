"""What is near."""

from __future__ import annotations

import argparse

from beamjoin.settings import Settings

# Spelt out because the metrics load NumPy. A test holds this against metrics.METRICS.
METRIC_NAMES = (
    *("cosine", "jaccard", "braun-blanquet", "containment", "tfidf", "levenshtein"),
    *("l2", "l1", "hamming", "frechet", "discrete-frechet"),
)


def add_to(parser: argparse.ArgumentParser, command: str) -> None:
    add = parser.add_argument_group("what is near").add_argument
    add(
        "--metric",
        choices=METRIC_NAMES,
        metavar="M",
        help=f"{', '.join(METRIC_NAMES)} (default: jaccard for text, sets and bits, cosine for vectors; "
        "with --radius, levenshtein for text, hamming for bits, frechet for curves)",
    )
    add("--threshold", type=float, metavar="S", help="similarity of at least S, such as 0.8")
    add("--radius", type=float, metavar="R", help="distance of at most R, never squared")
    add(
        "--tokens",
        metavar="T",
        help="how text becomes a set: words:N, chars:N or split (default: words:5; chars:3 for tfidf)",
    )
    add("--ignore-accents", action="store_true", help="read Zoë Müller as Zoe Muller, and ø, ł and đ as o, l and d")
    add("--keep-punctuation", action="store_true", help="let punctuation and symbols count as characters or words")
    add(
        "--recall",
        type=float,
        default=Settings.recall,
        metavar="P",
        help="find each near pair with at least this probability; 1 is exact (default: %(default)s)",
    )
