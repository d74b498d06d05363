"""Edit distance against RapidFuzz: the check, the family, the cheap tests and the segment index."""

import math

import numpy as np
import pyarrow as pa
import pytest
from joining import check, join
from rapidfuzz import process
from rapidfuzz.distance import Levenshtein as Reference

from beamjoin.core.points import Points, offsets_of
from beamjoin.errors import InputError
from beamjoin.kernels import checks
from beamjoin.metrics import Levenshtein, segments

# The last has code points that differ only in their high bits, or only in their low ones.
ALPHABETS = ("ab", "acgt", "abcdefghijklmnopqrstuvwxyz ", "a\u0861\U00010061\U00020861b中文я")


def strings(texts):
    codes = np.frombuffer("".join(texts).encode("utf-32-le"), np.uint32)
    return Points("string", codes, offsets_of(np.array([len(text) for text in texts])))


def edited(text, edits, alphabet, random):
    """With edits that often come side by side, and at the ends."""
    letters, at = list(text), 0
    for _ in range(edits):
        at = random.choice([0, len(letters), at, *random.integers(len(letters) + 1, size=3)])
        letters[at : at + random.integers(2)] = random.choice(list(alphabet), min(random.integers(4), 1))
    return "".join(letters)


def families(count, lengths, edits, alphabet, seed):
    """Shuffled texts, each with four copies that have up to so many edits."""
    random = np.random.default_rng(seed)
    texts = ["".join(random.choice(list(alphabet), random.integers(*lengths))) for _ in range(count)]
    texts += [edited(text, random.integers(edits + 1), alphabet, random) for text in texts * 4]
    return [texts[k] for k in random.permutation(len(texts))]


def distances(left, right):
    found = process.cdist(left, right, scorer=Reference.distance).astype(float)
    return np.where(np.outer(list(map(bool, left)), list(map(bool, right))), found, np.nan)


@pytest.mark.parametrize("alphabet", ALPHABETS)
@pytest.mark.parametrize("radius", [0, 1, 2.5, 7, 13, 30, 70, 1e300])
def test_scores_are_exact_within_the_radius(radius, alphabet):
    shapes = ((0, 9), 8), ((60, 69), 8), ((120, 140), 25), ((250, 330), 60)
    texts = [text for lengths, edits in shapes for text in families(3, lengths, edits, alphabet, 1)]
    texts += [texts[-1][cut:] + texts[-1][:cut] for cut in (6, 15, 35, -6, -15, -35)]  # along the band's edges
    left, right = np.indices((len(texts),) * 2, np.int32).reshape(2, -1)
    true = process.cdist(texts, texts, scorer=Reference.distance).ravel()
    for order in (slice(None), np.random.default_rng(0).permutation(len(left))):
        for sides in ((left, right), (right, left)):
            scores = Levenshtein(radius).scores(strings(texts), *(side[order] for side in sides))
            np.testing.assert_array_equal(scores, np.where(true <= float(radius), true, np.inf)[order])


@pytest.mark.parametrize("radius", [1, 2, 6])
def test_collisions_match_the_formula(radius):
    texts, count = families(40, (5, 60), 0, ALPHABETS[2], 2), 1 << 14
    family = Levenshtein(radius).family(strings(texts), 0)
    assert family.p1 >= 0.499
    # Added characters reach the bound, and every other kind of edit stays above it.
    others = [edited("middlesbrough", radius, "xyz", np.random.default_rng(seed)) for seed in range(5)]
    hashes = family.hashes(strings(["middlesbrough", "middlesbrough" + "qrstuv"[:radius], *others]), 3, count)
    rates, error = (hashes[1:] == hashes[0]).mean(axis=1), 4 * math.sqrt(0.25 / count)
    assert abs(rates[0] - family.collision_probability(radius)) < error
    assert rates.min() > family.p1 - error


def test_hashes_count_long_strings_in_full():
    family = Levenshtein(1).family(strings(["a", "b"]), 0)
    family.width = 1
    once, often = family.hashes(strings(["a", "a" * 1000]), 0, 100)
    assert set(once) == {0, 1}
    np.testing.assert_array_equal(often, 1000 * once)


@pytest.mark.parametrize("radius", [0, 1, 3, 9])
def test_cheap_tests_pass_pairs_on_the_bound(radius):
    random, alphabet = np.random.default_rng(radius), ALPHABETS[2]
    texts = families(100, (1, 200), 0, alphabet, 3)
    points = strings(texts + [edited(text, radius, "0123456789", random) for text in texts])
    left = np.arange(len(texts), dtype=np.int32)
    for prefilter in Levenshtein(radius).prefilters(points, 0):
        head, _, boxes = prefilter.stages(points, 0, 0)
        for stage in (head, boxes):
            assert checks.passes(stage, left, left + len(texts)).all()
            assert checks.passes(stage, left, left[::-1].copy()).mean() < (0.7 if radius < 9 else 1)


@pytest.mark.parametrize("radius", [0, 1, 2, 3, 5])
@pytest.mark.parametrize("more", [0, 1, 2, 4])
def test_any_number_of_segments_finds_each_pair_once(radius, more, monkeypatch):
    def rate(shelf, trial, count):
        return 1e9 * (count != min(radius + 1 + more, trial.length))

    monkeypatch.setattr(segments._LengthGroup, "_meeting_rate", rate)
    monkeypatch.setattr(segments, "_KEYS_AT_ONCE", 200)
    monkeypatch.setattr(segments, "_TASK_COST", 1e4)
    metric, alphabet = Levenshtein(radius), ALPHABETS[(radius + more) % 4]
    texts = families(60, (1, 9 + 2 * radius), radius + 1, alphabet, more)
    scores, settings = distances(texts, texts), {"recall": 1, "tile_method": "prefix", "threads": 2}
    check(join(metric, strings(texts), **settings), metric, scores, rounding=0)
    cut = 100 if more % 2 else 200
    across = join(metric, strings(texts[:cut]), strings(texts[cut:]), **settings)
    check(across, metric, scores[:cut, cut:], self_join=False, rounding=0)


@pytest.mark.parametrize(("radius", "lengths"), [(1, (1, 12)), (12, (150, 170)), (60, (150, 170))])
def test_every_way_finds_every_pair(radius, lengths):
    metric, texts = Levenshtein(radius), families(20, lengths, 2 * radius, ALPHABETS[2], 4)
    for way in (
        {"recall": 1},
        {"recall": 1, "tile_method": "scan"},
        {"recall": 1, "tile_method": "prefix", "partitions": 4},
        {"recall": 1 - 1e-9, "tile_method": "hash"},
        {"recall": 1 - 1e-9, "partitions": 4, "strategy": "single-level"},
    ):
        check(join(metric, strings(texts), **way), metric, distances(texts, texts), rounding=0)


def candidates(metric, texts):
    index = metric.index(strings(texts), np.arange(len(texts), dtype=np.int32), None, 1)
    return [len(left) for task in index.tasks() for left, _ in task]


def test_a_flood_of_equal_strings_comes_in_bounded_chunks():
    chunks = candidates(Levenshtein(1), ["springfield"] * 1000)
    assert sum(chunks) == math.comb(1000, 2)
    assert max(chunks) < 70_000


def test_a_long_common_start_does_not_make_all_pairs_candidates():
    random = np.random.default_rng(5)
    texts = ["https://example.org/" + "".join(random.choice(list(ALPHABETS[2]), 10)) for _ in range(5000)]
    assert sum(candidates(Levenshtein(2), texts)) < 20 * len(texts)


def test_text_is_prepared_as_for_tokens():
    def distance(one, other, **options):
        metric = Levenshtein(9, **options)
        points, _ = metric.points_of_text(pa.array([one, other]))
        return metric.scores(points, *np.array([[0], [1]], np.int32))[0]

    assert distance("Zoë  Müller", "zoe muller") == 2
    assert distance("Zoë  Müller", "zoe muller", ignore_accents=True) == 0
    assert distance("C++", "c") == 0
    assert distance("C++", "c", keep_punctuation=True) == 2
    assert repr(Levenshtein(1, ignore_accents=True)) == "Levenshtein(1.0, ignore_accents=True)"
    with pytest.raises(InputError, match="ignore_accents must be True or False"):
        Levenshtein(1, ignore_accents="no")
