"""The audit reports the recall that a run really reached."""

import numpy as np
import oracle
import pytest
from grouping import clustered
from joining import joined, rows_of, run
from samples import METRICS, blocks_of, clumps, planted

from beamjoin.phases.join_buckets import audit
from beamjoin.settings import Settings

METRIC = METRICS["cosine"]
LOSSY = {"recall": 0.3, "partitions": 16, "strategy": "single-level"}


@pytest.mark.parametrize("tables", [1, 2])
def test_an_audit_of_every_row_gives_the_exact_recall(tables):
    rows = np.vstack([clumps("cosine", [20, *[3] * 150], 1), np.zeros((2, 24))])
    sides = [rows] if tables == 1 else [rows[:200], rows[200:]]
    found = run(joined(METRIC, Settings(**LOSSY, audit=1000)), *(blocks_of(METRIC, side, 150) for side in sides))
    true, stats = oracle.near_pairs(METRIC, *sides), found["stats"]
    assert set(rows_of(found["pairs"])) < set(true)
    assert stats["audit_recall"] == pytest.approx(len(found["pairs"]) / len(true))


def test_the_interval_of_a_sample_holds_the_recall():
    found = run(joined(METRIC, Settings(**LOSSY, audit=300)), blocks_of(METRIC, planted("cosine", 1000, 1), 700))
    low, high = found["stats"]["audit_interval"]
    assert found["stats"]["audit_pairs"] == 300
    assert low < len(found["pairs"]) / 1000 < high < low + 0.15


def test_pairs_that_clustering_skips_do_not_count_as_missed():
    metric, rows = METRICS["l2"], clumps("l2", [600, 50], 2)
    stats = run(clustered(metric, Settings(recall=1, audit=20, partitions=4)), blocks_of(metric, rows))["stats"]
    assert stats["audit_recall"] == 1
    assert stats["audit_pairs"] > 1000


@pytest.mark.parametrize("together", [False, True])
def test_the_interval_covers_the_recall_also_when_a_rows_pairs_are_missed_together(together):
    random, trials, covered = np.random.default_rng(0), 1000, 0
    for _ in range(trials):
        true = random.integers(20, size=200)
        found = true * (random.random(200) < 0.9) if together else random.binomial(true, 0.9)
        low, high = audit.summary(found, true)["audit_interval"]
        covered += low <= 0.9 <= high
    assert abs(covered - 0.95 * trials) < 4 * (0.95 * 0.05 * trials) ** 0.5
