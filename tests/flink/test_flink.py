"""Real jobs on a standalone cluster give exactly what the local runner gives."""

import json
import os
import signal
import time

import apache_beam as beam
import chains
import numpy as np
import pyarrow as pa
import pytest
from apache_beam.internal.cloudpickle import cloudpickle
from apache_beam.options.pipeline_options import PipelineOptions
from flink_cluster import JOB_SECONDS, Run, assert_same, failures, last_job, needs_cluster, scratch_files, workers

import beamjoin

pytestmark = needs_cluster


@pytest.fixture(scope="module")
def data(tmp_path_factory):
    """Texts and vectors in several files each: near pairs, loners, and one crowd that makes a heavy key."""
    folder = tmp_path_factory.mktemp("data")
    random = np.random.default_rng(7)

    words = random.integers(400, size=(3000, 40))
    words[1000:2000, :36] = words[:1000, :36]
    words[2400:, :39] = words[2400, :39]
    texts = [" ".join(f"w{word}" for word in row) for row in random.permutation(words)] + ["", " "]
    (folder / "texts").mkdir()
    for part in range(3):
        rows = (json.dumps({"id": f"t{n:04}", "text": texts[n]}) + "\n" for n in range(part, len(texts), 3))
        (folder / "texts" / f"{part}.jsonl").write_text("".join(rows))

    vectors = random.normal(size=(6000, 48))
    vectors[2000:4000] = vectors[:2000] + random.normal(scale=0.2, size=(2000, 48))
    vectors[5000:] = vectors[5000] + random.normal(scale=0.05, size=(1000, 48))
    (folder / "vectors").mkdir()
    for part, rows in enumerate(np.split(random.permutation(vectors).astype(np.float32), 3)):
        np.save(folder / "vectors" / f"{part}.npy", rows)
    return folder


@pytest.fixture
def start(tmp_path):
    """Starts a command on Flink and on the local runner."""
    runs = []

    def start_both(*arguments):
        runs.extend(Run(tmp_path / name, [*arguments, "--seed=3"], name == "flink") for name in ("flink", "local"))
        return runs

    yield start_both
    for run in runs:
        run.process.kill()


def test_text_self_join_with_several_levels_and_a_heavy_key(data, start):
    options = ["--threshold=0.7", "--tokens=split", "--strategy=paper", "--partitions=100", "-o", "pairs.csv"]
    stats = assert_same(*start("join", data / "texts", *options))
    assert sum(points > 0 for points in stats["points_per_level"].values()) > 1
    assert stats["heavy_keys"] > 0
    assert stats["pairs"] > 40_000
    assert stats["empty_rows"] == 2


def test_two_tables_of_vectors_with_counted_levels(data, start):
    options = ["--threshold=0.9", "--strategy=paper", "--estimator=counted", "--partitions=100", "--audit=100"]
    stats = assert_same(*start("join", data / "vectors/[01].npy", data / "vectors/2.npy", *options, "-o", "pairs.csv"))
    assert sum(points > 0 for points in stats["points_per_level"].values()) > 1
    assert stats["pairs"] > 40_000
    assert stats["audit_recall"] > 0.9


def test_cluster(data, start):
    stats = assert_same(*start("cluster", data / "vectors", "--threshold=0.9", "--partitions=8", "-o", "clusters.csv"))
    assert stats["largest_clusters"][0][1] == 1000


def test_dedup_against_older_text(data, start):
    options = ["--threshold=0.7", "--partitions=8", "-o", "kept.jsonl", "--removed=removed.csv"]
    stats = assert_same(*start("dedup", data / "texts/[01].jsonl", "--against", data / "texts/2.jsonl", *options))
    assert stats["removed"] > 500


def test_a_job_survives_a_worker_that_is_killed_after_it_has_written_pairs(data, start):
    of_earlier_jobs = set(workers())
    on_flink, local = start("join", data / "vectors", "--threshold=0.9", "--partitions=8", "-o", "pairs.csv")
    deadline = time.monotonic() + JOB_SECONDS
    while not any(on_flink.folder.glob(".beamjoin-*/*")):
        assert on_flink.process.poll() is None and time.monotonic() < deadline
        time.sleep(0.01)
    os.kill(min(set(workers()) - of_earlier_jobs), signal.SIGKILL)

    assert assert_same(on_flink, local)["pairs"] > 100_000
    assert failures(last_job())


def test_dedup_of_300_mb_of_text_needs_no_sizing(tmp_path, start):
    """With arrays in the shuffle, its tiles and its sample are records too large for Flink."""
    random = np.random.default_rng(1)
    lines = random.integers(ord("a"), ord("z"), (6000, 50_000), np.uint8)
    lines[:, ::7], lines[:, -1] = ord(" "), ord("\n")
    lines[3000:4000, 1000:] = lines[:1000, 1000:]
    lines.tofile(tmp_path / "long.txt")
    on_flink, local = start("dedup", tmp_path / "long.txt", "--threshold=0.8", "--partitions=2", "-o", "kept.txt")
    assert 990 <= assert_same(on_flink, local)["removed"] <= 1000
    assert not failures(last_job())


def test_matching_with_weights_blocks_and_carried_columns(tmp_path, start):
    random = np.random.default_rng(2)
    names = random.integers(ord("a"), ord("h"), (2, 2000, 9), np.uint8).view("S9")[..., 0].astype(str)
    for side, own in zip("ab", names, strict=True):
        rows = (f"{side}{row},{name},{row % 3}\n" for row, name in enumerate(own))
        (tmp_path / f"{side}.csv").write_text("id,name,town\n" + "".join(rows))
    options = "--column=name --metric=tfidf --threshold=0.4 --top=3 --one-to-one --keep-unmatched --block-on=town"
    options += " --carry=name --audit=100 --partitions=8 -o matches.csv"
    assert assert_same(*start("join", tmp_path / "a.csv", tmp_path / "b.csv", *options.split()))["pairs"] > 500


def test_a_bad_row_ends_the_job_without_retries(tmp_path):
    (tmp_path / "rows.jsonl").write_text('{"text": "a b"}\n' * 50_000 + "{broken\n")
    run = Run(tmp_path / "flink", ["join", tmp_path / "rows.jsonl", "--threshold=1", "-o", "pairs.csv"], on_flink=True)
    assert run.process.wait(JOB_SECONDS) == 2
    assert len(failures(last_job())) <= 2
    assert not list(run.folder.iterdir())


def test_the_transforms_in_a_pipeline_of_ones_own(data, tmp_path):
    vectors = np.load(data / "vectors" / "0.npy")
    of_failed_jobs = scratch_files()
    table = pa.table({"id": np.arange(len(vectors)), "value": list(vectors)})
    with beam.Pipeline(options=PipelineOptions(os.environ["FLINK_OPTIONS"].split())) as pipeline:
        pairs = pipeline | beam.Create([table]) | beamjoin.SimilarityJoin(beamjoin.Cosine(0.9), recall=1)
        _ = (
            pairs
            | beam.combiners.Count.Globally()
            | beam.io.WriteToText(str(tmp_path / "count"), shard_name_template="")
        )
    assert int((tmp_path / "count").read_text()) == len(beamjoin.join(vectors, threshold=0.9, recall=1)) > 10_000
    assert scratch_files() == of_failed_jobs


@pytest.mark.parametrize("build", chains.EXPECTED)
def test_chains_and_forks(tmp_path, build):
    of_failed_jobs = scratch_files()
    cloudpickle.register_pickle_by_value(chains)  # the workers cannot import it
    chains.check(os.environ["FLINK_OPTIONS"].split(), tmp_path, build)
    assert scratch_files() == of_failed_jobs


def test_the_graph_of_a_large_job(data, start):
    options = ["--threshold=0.7", "--partitions=8", "--experiments=beamjoin_shrink=500", "-o", "kept.jsonl"]
    assert assert_same(*start("dedup", data / "texts", *options))["removed"] > 500
