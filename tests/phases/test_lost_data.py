"""A shuffle that loses one element fails the job, whichever shuffle it is."""

from joining import build, joined
from saboteur import check_every_shuffle
from samples import METRICS, blocks_of, clumps

from beamjoin.settings import Settings

METRIC = METRICS["jaccard"]
BLOCKS = blocks_of(METRIC, clumps("jaccard", [60, *[3] * 20], 1), 40)
SETTINGS = Settings(partitions=8, strategy="paper", estimator="counted")


def test_every_shuffle_is_checked(monkeypatch):
    check_every_shuffle(monkeypatch, lambda: build(joined(METRIC, SETTINGS), BLOCKS, shrink=1), least=14)
