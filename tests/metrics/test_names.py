"""Names as text and as sparse vectors, through the public functions, against scikit-learn and RapidFuzz."""

import functools
import json

import numpy as np
import oracle
import pytest
import scipy.sparse
from joining import check
from rapidfuzz import process
from rapidfuzz.distance import Levenshtein
from sklearn.feature_extraction.text import TfidfVectorizer

import beamjoin
from beamjoin.metrics.metric_spec import MetricSpec

random = np.random.default_rng(1)
STEMS = ["".join(random.choice(list("abcdeiouжя中"), random.integers(4, 14))) for _ in range(50)]
NAMES = [stem[random.integers(3) :] + "xy"[: random.integers(3)] for stem in random.choice(STEMS, 300)]
VECTORS = TfidfVectorizer(binary=True, analyzer=functools.partial(oracle.tokens, spec="chars:3")).fit_transform(NAMES)
WIDE = scipy.sparse.csr_array((VECTORS.data, VECTORS.indices * np.int64(10**9), VECTORS.indptr), (300, 10**13))
CASES = {
    "tfidf": (beamjoin.TfIdf(0.7), NAMES, (VECTORS @ VECTORS.T).toarray()),
    "cosine": (beamjoin.Cosine(0.7), WIDE, (VECTORS @ VECTORS.T).toarray()),
    "levenshtein": (beamjoin.Levenshtein(2), NAMES, process.cdist(NAMES, NAMES, scorer=Levenshtein.distance)),
}


@pytest.mark.parametrize("name", CASES)
def test_join_with_an_audit_in_64_partitions(name):
    metric, rows, scores = CASES[name]
    pairs = beamjoin.join(rows[:100], rows[100:], metric=metric, partitions=64, audit=100, recall=0.999999)
    check(list(zip(*pairs.to_pydict().values(), strict=True)), metric, scores[:100, 100:], self_join=False)
    stats = json.loads(pairs.schema.metadata[b"beamjoin"])
    assert (stats["metric"], stats["audit_pairs"], stats["audit_recall"]) == (name, len(pairs), 1)


def test_cluster():
    metric, rows, scores = CASES["tfidf"]
    near = np.argwhere(np.triu(oracle.near(metric, scores), 1)).tolist()
    assert beamjoin.cluster(rows, metric=metric, recall=1)["cluster"].to_pylist() == oracle.components(300, near)


@pytest.mark.parametrize("name", CASES)
def test_dedup_against_scores_as_a_join_of_all_rows_does(name):
    metric, rows, scores = CASES[name]
    _, removed = beamjoin.dedup(rows[:270], against=rows[270:], metric=metric, recall=1, return_removed=True)
    dropped = oracle.removals(oracle.near(metric, scores), range(270), range(270, 300))
    assert removed["id"].to_pylist() == list(dropped)
    np.testing.assert_allclose(removed[metric.score_name], [scores[pair] for pair in dropped.items()])


def test_inputs_with_nothing_to_weigh():
    assert not len(beamjoin.join(["", "?", None], metric="tfidf", threshold=0.5))


@pytest.mark.parametrize(
    ("said", "metric"),
    [
        ({"radius": 1}, "Levenshtein(1.0)"),
        ({"radius": 1, "keep_punctuation": True}, "Levenshtein(1.0, keep_punctuation=True)"),
        ({"threshold": 1, "ignore_accents": True}, "Jaccard(1.0, tokens='words:5', ignore_accents=True)"),
        ({"metric": "tfidf", "threshold": 1, "ignore_accents": False}, "TfIdf(1.0, tokens='chars:3')"),
    ],
)
def test_what_is_said_about_text_radii_the_metric(said, metric):
    metric_spec = MetricSpec.of(said)
    assert repr(metric_spec.named_metric() or metric_spec.default_metric("text")) == metric


@pytest.mark.parametrize(
    ("said", "message"),
    [
        (
            {"metric": "levenshtein", "radius": 1, "tokens": "chars:3"},
            "compares whole strings; --tokens is for jaccard",
        ),
        ({"metric": "l2", "radius": 1, "ignore_accents": True}, "l2 does not compare text; --ignore-accents is for"),
        ({"metric": beamjoin.TfIdf(0.5), "keep_punctuation": True}, "to the metric"),
    ],
)
def test_options_that_would_be_ignored_are_refused(said, message):
    with pytest.raises(beamjoin.InputError, match=message):
        MetricSpec.of(said, "--").named_metric()
