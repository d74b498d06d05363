"""A runner may run any bundle again. That changes no output and no count."""

import json
from pathlib import Path

import apache_beam as beam
import pytest
from joining import outputs

import beamjoin
from beamjoin import cli, runner

REPEAT = "--direct_runner_bundle_repeat=1"
TEXTS = [" ".join(f"w{n // 3}x{word}" for word in range(12 + n % 3)) for n in range(150)] * 2
OPTIONS = "--column=text --threshold=0.7 --tokens=words:1 --partitions=8 --bad-rows=bad.csv --stats=stats.json -q"


@pytest.mark.parametrize(
    ("command", "large"),
    [
        ("join --audit=20 --estimator=counted --strategy=paper -o out.csv", False),
        ("join --metric=tfidf --top=2 --one-to-one --keep-unmatched --carry=n -o out.csv", True),
        ("cluster --carry=n -o out.csv", False),
        ("dedup --keep=max:n --removed=removed.csv --report=report.html -o out.jsonl/", True),
    ],
)
def test_a_command_writes_the_same_files(command, large, tmp_path, monkeypatch):
    rows = [json.dumps({"id": f"r{n}", "text": text, "n": n % 7}) for n, text in enumerate(TEXTS)]
    (tmp_path / "in.jsonl").write_text("\n".join([*rows[:99], "{broken", *rows[99:]]))

    def written(folder, *flags):
        (tmp_path / folder).mkdir()
        monkeypatch.chdir(tmp_path / folder)
        assert cli.main([*command.split(), "../in.jsonl", *OPTIONS.split(), *flags]) == 0
        files = sorted(path for path in Path().rglob("*") if path.is_file())
        assert not list(Path().rglob(".*"))
        stats = json.loads(Path("stats.json").read_text())
        lines = [line for path in files if path.suffix in (".csv", ".jsonl") for line in path.read_text().splitlines()]
        return sorted(lines), [stats[key] for key in ("rows", "rows_read", "pairs", "bad_rows", "keys_emitted")]

    expected = written("once")
    assert len(expected[0]) > 100
    assert written("twice", REPEAT, *["--experiments=beamjoin_shrink=2000"] * large) == expected


@pytest.mark.parametrize("has_folder", [False, True])
def test_a_transform_gives_each_element_once(has_folder, tmp_path):
    flags = [f"--temp_location={tmp_path}", "--experiments=beamjoin_shrink=2000"] * has_folder
    pipeline = runner.new_pipeline([REPEAT, *flags])
    kept = pipeline | beam.Create(enumerate(TEXTS)) | beamjoin.Deduplicate(beamjoin.Jaccard(0.8, "words:1"), recall=1)
    # The step that collects is repeated too.
    assert (
        outputs({"ids": kept | beam.Keys() | beam.combiners.ToList() | beam.Map(sorted)})["ids"]
        == [[*range(0, 150, 3)]] * 2
    )
    assert not list(tmp_path.iterdir())
