"""TF-IDF against scikit-learn, with its document frequencies counted in a pipeline."""

import functools
import itertools

import numpy as np
import oracle
import pyarrow as pa
import pytest
from joining import build, run
from saboteur import check_every_shuffle
from samples import blocks_of
from sklearn.feature_extraction.text import TfidfVectorizer

from beamjoin.core.block import RIGHT
from beamjoin.core.points import Points
from beamjoin.exchange.messages import Inbox
from beamjoin.metrics import TfIdf
from beamjoin.phases import prepare

METRIC = TfIdf(0.5)
random = np.random.default_rng(0)
TEXTS = ["".join(random.choice(list("aabcdeé 中"), random.integers(30))) for _ in range(90)]
# The third block has no token at all.
TEXTS[20:30] = ["?"] * 10


def weighed_blocks(graph, blocks):
    metric, blocks = prepare.prepared(graph, METRIC, blocks)
    assert prepare.prepared(graph, metric, blocks) == (metric, blocks)
    return {"blocks": graph.step("Get", blocks.refs, lambda context, ref: [ref.get(context.store)]).main}


def blocks(texts):
    return blocks_of(METRIC, METRIC.points_of_text(pa.array(texts))[0], 10)


@pytest.mark.parametrize("cuts", [(0, 90), (0, 40, 90)])
def test_weights_are_those_of_scikit_learn(cuts, monkeypatch):
    heard, answer = [], Inbox.rows
    monkeypatch.setattr(Inbox, "rows", lambda *given: heard.append(rows := answer(*given)) or rows)
    sides = [blocks(TEXTS[start:end]) for start, end in itertools.pairwise(cuts)]
    weighed = sorted(run(weighed_blocks, *sides, shrink=20_000)["blocks"], key=lambda block: block.first_row)
    assert [block.first_row % RIGHT for block in weighed] == [block.first_row for side in sides for block in side]

    points = Points.concatenate([block.points for block in weighed])
    filled = np.flatnonzero(points.lengths()).astype(np.int32)
    vectorizer = TfidfVectorizer(binary=True, analyzer=functools.partial(oracle.tokens, spec="chars:3"))
    matrix = vectorizer.fit_transform([TEXTS[row] for row in filled])
    scores = METRIC.scores(points, filled.repeat(len(filled)), np.tile(filled, len(filled)))
    np.testing.assert_allclose(scores, (matrix @ matrix.T).toarray().ravel(), 1e-12)
    assert max(len(np.unique(rows["token"])) for rows in heard if rows) < len(vectorizer.vocabulary_) / 2


def test_every_shuffle_of_the_counts_is_checked(monkeypatch):
    check_every_shuffle(monkeypatch, lambda: build(weighed_blocks, blocks(TEXTS[:40]), shrink=20_000), 4, "Weigh")


def test_sets_without_weights_are_refused():
    with pytest.raises(TypeError, match="tfidf scores sparse points"):
        METRIC.scores(blocks(TEXTS)[0].points, *np.zeros((2, 1), np.int32))
