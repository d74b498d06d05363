"""The projection filter's guarantee on pairs planted on the bound, and its forecasts against the work counted."""

import dataclasses
import math

import numpy as np
import pytest
from samples import INSIDE, points_of

from beamjoin.kernels import isa
from beamjoin.metrics import L2, Cosine
from beamjoin.tile.join import TileJoin
from beamjoin.tile.methods import projection_bounds
from beamjoin.tile.tile_plan import choose_tile_plan
from beamjoin.tile.workspace import Product

PAIRS, WIDTH = 1500, 96


def clustered(count, seed, offset=0.6, spread=0.8):
    random = np.random.default_rng(seed)
    centres = random.standard_normal((30, WIDTH)) + offset * random.standard_normal(WIDTH)
    return centres[random.integers(30, size=count)] + spread * random.standard_normal((count, WIDTH))


def with_partners(rows, metric, seed):
    step = np.random.default_rng(seed).standard_normal(rows.shape)
    if metric.name == "l2":
        return np.vstack([rows, rows + metric.bound * (1 - INSIDE) * step / np.linalg.norm(step, axis=1)[:, None]])
    rows = rows / np.linalg.norm(rows, axis=1)[:, None]
    step -= (step * rows).sum(axis=1)[:, None] * rows
    angle = math.acos(metric.bound) * (1 - INSIDE)
    return np.vstack([rows, math.cos(angle) * rows + math.sin(angle) * step / np.linalg.norm(step, axis=1)[:, None]])


def tile_plan_for(metric, sample, miss, seed=0, method="projection", count=100_000):
    sample = points_of(sample)
    tile_plan = choose_tile_plan(metric, metric.family(sample, seed), sample, count**2 / 2, count, seed, miss, method)
    # The design for a large tile, which a small one would not choose.
    designs = (tile_plan.projection_model.design_for(count**2 / 2, count),)
    return dataclasses.replace(
        tile_plan, projection_model=dataclasses.replace(tile_plan.projection_model, designs=designs)
    )


def run(tile_plan, rows, two_sided=False, threads=1):
    points = np.arange(len(rows), dtype=np.int32)
    join = TileJoin(tile_plan, points_of(rows), threads)
    chunks = list(join.pairs_in(Product(*np.split(points, 1 + two_sided))))
    left, right = (np.concatenate([chunk[side] for chunk in chunks]).astype(np.int64) for side in (0, 1))
    return join, np.sort(left * len(rows) + right)


ROWS = {
    "like the sample": lambda rows: rows,
    "on the other side": lambda rows: -rows,
    "elsewhere": lambda rows: clustered(len(rows), 99, 2),
    "of many lengths": lambda rows: rows * np.geomspace(0.3, 30, len(rows))[:, None],
    "spiky": lambda rows: rows**5 / 30,
}


@pytest.mark.parametrize("kind", ROWS)
@pytest.mark.parametrize(
    ("metric", "miss"), [(Cosine(0.95), 0.01), (Cosine(0.75), 0.1), (Cosine(0.75), 0), (L2(7), 0.01)], ids=str
)
def test_pairs_on_the_bound_are_found_as_often_as_promised(metric, miss, kind):
    found = 0
    for seed in (1, 2):
        rows = clustered(PAIRS + 300, seed, spread=1.5)
        tile_plan = tile_plan_for(metric, rows[:300], miss, seed)
        join, pairs = run(tile_plan, with_partners(ROWS[kind](rows[300:]), metric, seed), two_sided=seed == 2)
        assert [*join.methods.pairs] == ["projection"] and bool(join.methods.rivals[0].design.directions) == bool(miss)
        assert np.diff(pairs).all(), "a pair came twice"
        found += np.isin(np.arange(PAIRS) * (2 * PAIRS + 1) + PAIRS, pairs).sum()
    assert found >= 2 * PAIRS * (1 - miss) - 3 * math.sqrt(2 * PAIRS * miss)


@pytest.mark.parametrize("kind", ROWS)
@pytest.mark.parametrize("metric", [Cosine(0.92), L2(5)], ids=str)
def test_cones_keep_the_promise_too(metric, kind):
    rows = clustered(PAIRS + 300, 5, spread=1.5)
    tile_plan = tile_plan_for(metric, rows[:300], 0.05, count=10**7)
    join, pairs = run(tile_plan, with_partners(ROWS[kind](rows[300:]), metric, 5), two_sided=metric.name == "l2")
    assert join.methods.rivals[0].design.cones < 0.5 and np.diff(pairs).all()
    assert np.isin(np.arange(PAIRS) * (2 * PAIRS + 1) + PAIRS, pairs).sum() >= 0.95 * PAIRS - 3 * math.sqrt(
        0.05 * PAIRS
    )


@pytest.mark.parametrize("angle_bin", [20, 35, 60])
def test_a_cone_s_cutoff_loses_nearly_its_share_and_no_more(angle_bin):
    random, cosine = np.random.default_rng(angle_bin), projection_bounds.COSINES[angle_bin]
    along = np.abs(random.standard_normal((20_000, projection_bounds.CONE_DIRECTIONS))).max(axis=1)
    theirs = cosine * along + math.sqrt(1 - cosine**2) * random.standard_normal(len(along))
    assert 0.012 < np.mean(theirs <= projection_bounds.cone_cutoffs(0.02)[angle_bin]) < 0.022


@pytest.mark.parametrize(("directions", "cutoff", "angle_bin"), [(128, 0, 60), (256, 0.8, 40), (512, 1.2, 25)])
def test_the_table_of_losses_bounds_a_simulation_closely(directions, cutoff, angle_bin):
    random, cosine, trials = np.random.default_rng(angle_bin), projection_bounds.COSINES[angle_bin], 10_000
    along = -np.sort(-np.abs(random.standard_normal((trials, directions), np.float32)))[:, :16]
    shortfalls = (cosine * along + math.sqrt(1 - cosine**2) * random.standard_normal(along.shape) <= cutoff).sum(axis=1)
    lost, seen = (
        projection_bounds.losses(directions, cutoff)[angle_bin, 3, :8],
        (shortfalls[:, None] > np.arange(8)).mean(axis=0),
    )
    noise = 4 * np.sqrt(lost / trials)
    assert (seen <= lost + noise).all() and (lost <= 2 * seen + noise + 1e-3).all() and seen[0] > 0.03


def test_instruction_sets_and_threads_change_no_pair(monkeypatch):
    metric, rows, answers = Cosine(0.8), clustered(900, 3), []
    for threads, kernel in enumerate(isa.available() * 2, 1):
        monkeypatch.setenv("BEAMJOIN_KERNEL", kernel)
        answers.append(run(tile_plan_for(metric, rows[:200], 0.3), with_partners(rows, metric, 3), threads=threads)[1])
    assert len(answers[0]) > 500 and all(np.array_equal(answer, answers[0]) for answer in answers)


def test_few_pairs_radius_the_codes_and_the_forecast_knows_how_few():
    metric, rows = Cosine(0.8), clustered(6000, 4, spread=1.3)
    tile_plan = tile_plan_for(metric, rows[:1024], 0.01)
    join, _ = run(tile_plan, rows)
    share = sum(join.methods.rivals[0].coded) / (len(rows) ** 2 / 2)
    assert share < 0.02 and 0.5 < share / join.methods.rivals[0].design.passing < 2


def test_linking_a_flood_of_near_copies_compares_few_of_its_pairs():
    metric, rows = Cosine(0.9), clustered(6000, 6)
    rows[1000:] = rows[0] + 0.1 * np.random.default_rng(6).standard_normal((5000, WIDTH))
    join = TileJoin(tile_plan_for(metric, rows[:1000], 0.01), points_of(rows), 1, linking=True)
    chunks = list(join.pairs_in(Product(np.arange(len(rows), dtype=np.int32))))
    assert sum(int((found.right >= 1000).sum()) for found in chunks) == 5000
    assert sum(join.methods.rivals[0].coded) < 0.1 * 5000**2 / 2 and sum(found.verified for found in chunks) < 100_000
