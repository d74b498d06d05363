"""Containment against plain sets: its index, its scores, and the whole join."""

import functools

import numpy as np
import pytest
from joining import check, join
from samples import blocks_of

import beamjoin
from beamjoin.metrics import containment
from beamjoin.metrics.containment import Containment


@functools.cache
def example(seed, vocabulary):
    """Sets of very different sizes, most of them cut from an earlier one, and their scores."""
    random, rows = np.random.default_rng(seed), []
    for size in (2 ** random.uniform(0, 10, 120)).astype(int):
        source = sorted(rows[random.integers(len(rows))]) if rows and random.random() < 0.7 else []
        own = (vocabulary * random.random(size // random.choice([4, 20]) if source else size) ** 2).astype(int)
        rows.append({*random.permutation(source)[:size].tolist(), *own.tolist()})
    rows = [rows[at] for at in random.permutation([*range(len(rows)), 0, 1, 1])] + [set()]
    return rows, np.array([[len(x & y) / min(len(x), len(y)) if x and y else np.nan for y in rows] for x in rows])


def points_of(rows):
    return blocks_of(Containment(1), rows, 1 << 30)[0].points


def candidates(metric, points, left, right=None):
    tasks = metric.index(points, left, right, 1).tasks()
    return [tuple(sorted(pair)) for task in tasks for chunk in task for pair in np.transpose(chunk).tolist()]


@pytest.mark.parametrize("vocabulary", [300, 10**9])
@pytest.mark.parametrize("threshold", [0, 1e-9, 2 / 3, 0.8, 1])
def test_joins_find_every_pair_once(threshold, vocabulary):
    metric, (rows, scores) = Containment(threshold), example(int(10 * threshold), vocabulary)
    assert np.triu(scores >= threshold, 1).sum() > 30
    for settings in ({"tile_method": "prefix"}, {"tile_method": "hash"}, {"partitions": 9, "strategy": "paper"}):
        check(join(metric, rows, **settings), metric, scores, rounding=0)
    for cut in (3, 60, 120):
        across = join(metric, rows[:cut], rows[cut:], block_size=17, tile_method="prefix", recall=1)
        check(across, metric, scores[:cut, cut:], self_join=False, rounding=0)


@pytest.mark.parametrize("threshold", [0.1, 0.55, 0.7, 0.8])
def test_pairs_on_the_bound_are_found_when_their_rarest_tokens_are_not_shared(threshold, monkeypatch):
    monkeypatch.setattr(containment, "_TASK_TOKENS", 500)
    sizes = [*range(20, 400, 20), 4000]
    rows = [
        {*range(round(threshold * size)), *range(-size * size, -size * size + size - round(threshold * size))}
        for size in sizes
    ]
    points, everyone = points_of([*rows, set(range(5000))]), np.arange(len(rows) + 1, dtype=np.int32)
    for found in (
        candidates(Containment(threshold), points, everyone),
        candidates(Containment(threshold), points, everyone[-1:], everyone[:-1]),
    ):
        assert {(row, len(rows)) for row in range(len(rows))} <= set(found)


def test_shared_boilerplate_makes_no_candidates():
    rows = [{*range(20), *range(1000 * row, 1000 * row + 20 + row % 90)} for row in range(1, 1500)]
    points, everyone = points_of(rows), np.arange(len(rows), dtype=np.int32)
    assert candidates(Containment(0.8), points, everyone) == []
    assert candidates(Containment(0.8), points, everyone[:50], everyone[50:]) == []


def test_a_flood_comes_in_bounded_chunks():
    points = points_of([{0, 1, 2, 3, -row} for row in range(1, 701)])
    tasks = Containment(0.8).index(points, np.arange(700, dtype=np.int32), None, 1).tasks()
    sizes = [len(left) for task in tasks for left, _ in task]
    assert sum(sizes) == 700 * 699 // 2
    assert max(sizes) < 70_000


def test_short_pairs_have_a_very_short_row_inside_a_longer_one():
    points = points_of([{1, 2}, {1, 2}, set(range(20)), set(range(99))])
    left, right = np.array([[0, 2, 1, 2], [1, 0, 3, 3]], np.int32)
    assert Containment(1).short_pairs(points, left, right) == 2


def test_a_question_is_found_inside_a_page():
    question = "Which café on the left bank of the Seine is the oldest in Paris?"
    page = " ".join(f"filler{number}" for number in range(500))
    metric = Containment(0.8, ignore_accents=True)
    pairs = beamjoin.join([page, f"{page} {question.replace('é', 'e')} {page}"], [question], metric=metric)
    assert pairs.to_pylist() == [{"left_id": 1, "right_id": 0, "similarity": 1.0}]
