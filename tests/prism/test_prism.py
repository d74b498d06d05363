"""The transforms and the command on Prism give what they give on the local runner. `make test-prism` runs these."""

import json
import os
from pathlib import Path

import apache_beam as beam
import chains
import numpy as np
import pytest
from chains import results

import beamjoin
from beamjoin.cli import main

PRISM = os.environ.get("BEAMJOIN_PRISM")
FLAGS = ["--runner=PrismRunner", f"--prism_location={PRISM}", "--environment_type=LOOPBACK"]
pytestmark = pytest.mark.skipif(not PRISM, reason="needs Prism: make test-prism")

TEXTS = [(f"d{n:04}", " ".join(f"w{n // 3}x{word}" for word in range(30 + n % 3))) for n in range(900)]
NAMES = [
    (n, f"{first} {last}")
    for n, (first, last) in enumerate(
        zip(["Zoë", "Ann", "Anne"] * 4, ["Smith", "Smyth", "Müller", "Muller"] * 3, strict=True)
    )
]


@pytest.fixture(autouse=True)
def only_loopback():
    """Prism listens on every interface, so it must not be started where there is another."""
    assert Path("/proc/net/route").read_text().splitlines()[1:] == [], "run these through tests/prism/run"


def vectors():
    generator = np.random.default_rng(2)
    rows = generator.normal(size=(1500, 64)).repeat(2, axis=0) + generator.normal(size=(3000, 64)) / 10
    return list(enumerate(rows.astype(np.float32)))


def joins(pipeline):
    points, texts = pipeline | "Points" >> beam.Create(vectors()), pipeline | "Texts" >> beam.Create(TEXTS)
    few = pipeline | "Few" >> beam.Create(TEXTS[::9])
    return {
        "vectors": points | "Vectors" >> beamjoin.SimilarityJoin(beamjoin.Cosine(0.95), partitions=16),
        "two": (few, texts) | "Two" >> beamjoin.SimilarityJoin(beamjoin.Jaccard(0.8), partitions=4),
    }


def groups(pipeline):
    texts = pipeline | beam.Create(TEXTS)
    found = texts | beamjoin.Deduplicate(beamjoin.Jaccard(0.8), keep="longest", partitions=4, with_details=True)
    clusters = texts | beamjoin.Cluster(beamjoin.Jaccard(0.8), partitions=4)
    return {"kept": found["kept"], "removed": found["removed"], "clusters": clusters}


def matches(pipeline):
    left, right = pipeline | "Left" >> beam.Create(NAMES), pipeline | "Right" >> beam.Create(NAMES[:5])
    options = {"top": 2, "one_to_one": True, "keep_unmatched": True, "partitions": 2}
    return {
        "tfidf": (left, right) | "TfIdf" >> beamjoin.SimilarityJoin(beamjoin.TfIdf(0.3), **options),
        "edits": left | "Edits" >> beamjoin.SimilarityJoin(beamjoin.Levenshtein(2), partitions=2),
    }


@pytest.mark.parametrize(("build", "has_scratch"), [(joins, True), (groups, False), (matches, False)])
def test_the_transforms(tmp_path, build, has_scratch):
    scratch = [f"--temp_location={tmp_path}/temp"] * has_scratch
    expected = results(["--runner=FnApiRunner"], tmp_path / "local", build)
    assert all(expected.values())
    assert results([*FLAGS, *scratch], tmp_path / "prism", build) == expected
    assert not list(tmp_path.glob("temp/*"))


@pytest.mark.parametrize("build", chains.EXPECTED)
def test_chains_and_forks(tmp_path, build):
    chains.check([*FLAGS, f"--temp_location={tmp_path}/temp"], tmp_path, build)
    assert not list(tmp_path.glob("temp/*"))


def test_the_command(tmp_path):
    for start in (0, 450):
        rows = (json.dumps({"id": name, "text": text}) + "\n" for name, text in TEXTS[start : start + 450])
        (tmp_path / f"in{start}.jsonl").write_text("".join(rows))

    def written(name, flags):
        outputs = ["-o", f"{tmp_path}/{name}/clean/", f"--removed={tmp_path}/{name}/removed.csv"]
        assert main(["dedup", f"{tmp_path}/in*", "--threshold=0.8", "--partitions=4", "-q", *outputs, *flags]) == 0
        assert sorted(os.listdir(tmp_path / name)) == ["clean", "removed.csv"]
        return b"".join(path.read_bytes() for path in sorted((tmp_path / name).rglob("*.*")))

    assert written("prism", FLAGS) == written("local", [])
