from types import SimpleNamespace

import pytest

from beamjoin import Jaccard
from beamjoin.lsh.levels import Levels
from beamjoin.phases.estimate_levels import planner
from beamjoin.settings import Settings


@pytest.mark.parametrize(
    ("costs", "opened"),
    [
        pytest.param((300, 100, 110), 2, id="a tie goes to the fewest copies"),
        pytest.param((300, 100, 130), 1, id="a clear saving beats fewer copies"),
        pytest.param((100, 110, 125), 1, id="ties are with the cheapest, and do not chain"),
    ],
)
def test_adaptive_weighs_cost_against_copies(monkeypatch, costs, opened):
    def forecast(level_indexes, *_limits):
        return SimpleNamespace(
            cost=sum(costs[level_index] for level_index in level_indexes), copies=(90, 30, 20)[level_indexes[0]]
        )

    monkeypatch.setattr(planner, "RoutingSimulation", lambda *_: SimpleNamespace(forecast=forecast))
    plan = planner.Plan(Jaccard(0.5), Settings(partitions=4096), [], [])
    levels, _ = planner._open_levels(plan, Levels((0, 1, 2), (1, 8, 19)), None)
    assert levels.numbers == (opened,)
