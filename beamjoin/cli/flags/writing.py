"""What is written, and where."""

from __future__ import annotations

import argparse


def add_to(parser: argparse.ArgumentParser, command: str) -> None:
    add = parser.add_argument_group("writing").add_argument
    parser.set_defaults(output=None, count=False, removed=None, report=None, audit=0, keep_layout=False)
    if command != "plan":
        add(
            "-o",
            "--output",
            metavar="FILE",
            help="a name ending in .csv, .tsv, .jsonl, .json, .parquet or .arrow, with .gz or .zst to compress text, "
            "or in / for a folder of shards (default: CSV on standard output)",
        )
    if command == "join":
        add("--count", action="store_true", help="print only the number of pairs")
    if command == "dedup":
        add("--removed", metavar="FILE", help="id, kept_id and the score of each dropped row")
        add(
            "--keep-layout",
            action="store_true",
            help="with -o FOLDER/: each input file's kept rows go to a file of the same name, format and compression",
        )
    add("--stats", metavar="FILE", help="the run's statistics as JSON")
    if command != "plan":
        add("--report", metavar="FILE", help="the run's statistics and sample pairs as one HTML page")
        add("--audit", type=int, default=0, metavar="N", help="join N sampled rows exactly, and report the recall")
    add(
        "--no-formula-guard",
        dest="guard_formulas",
        action="store_false",
        help="in CSV and TSV, put no apostrophe before text that a spreadsheet would run as a formula",
    )
    add("-q", "--quiet", action="store_true", help="no progress and no summary; only warnings and errors")
    add("--verbose", action="store_true", help="show Beam's log, and the traceback of a failure")
