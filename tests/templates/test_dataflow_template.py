"""The Flex Template, offline: nothing here constructs Dataflow's runner or opens a path in Cloud Storage."""

import csv
import gzip
import io
import json
import re
import runpy
from collections import Counter
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from apache_beam.portability import common_urns
from apache_beam.runners.pipeline_utils import validate_pipeline_graph
from apache_beam.transforms.environments import DockerEnvironment
from object_store import OBJECTS, clear

from beamjoin import cli, runner
from beamjoin.cli.arguments import parse, parsers
from beamjoin.cli.flags.metric_spec import METRIC_NAMES
from beamjoin.cli.flags.reading import KINDS
from beamjoin.read.options import FORMATS
from beamjoin.settings import ESTIMATORS, STRATEGIES, TILE_METHODS
from beamjoin.write.formats import BINARY, COMPRESSIONS, EXTENSIONS

ROOT = Path(__file__).parents[2]
TEMPLATE = ROOT / "templates" / "dataflow"
PARAMETERS = {entry["name"]: entry for entry in json.loads((TEMPLATE / "metadata.json").read_text())["parameters"]}
launcher = SimpleNamespace(**runpy.run_path(str(TEMPLATE / "launcher.py")))


@pytest.fixture
def store():
    yield OBJECTS
    clear()


def flags(**parameters):
    return [f"--{name}={value}" for name, value in parameters.items()]


def documents(first, count):
    """JSON Lines in which rows 2n and 2n + 1 are near each other, and nothing else is."""
    rows = (
        {"id": f"d{n}", "text": " ".join(f"w{n // 2}x{word}" for word in range(30 + n % 2))}
        for n in range(first, first + count)
    )
    return "".join(json.dumps(row) + "\n" for row in rows).encode()


def id_pairs(content):
    return sorted(tuple(sorted(row[:2])) for row in list(csv.reader(io.StringIO(content.decode())))[1:])


def planted(count):
    return sorted(tuple(sorted((f"d{n}", f"d{n + 1}"))) for n in range(0, count, 2))


def accepts(name, value):
    return any(re.fullmatch(pattern, value) for pattern in PARAMETERS[name]["regexes"])


def test_metadata_lists_the_launchers_parameters():
    own = {action.dest: action.required for action in launcher.parser()._actions if action.dest != "help"}
    declared = {name: not entry["isOptional"] for name, entry in PARAMETERS.items()}
    assert declared == own | {"sdk_container_image": True}
    assert {name for name in declared if f"--{name}" in runner.known_flags()} == {"sdk_container_image"}
    assert all(entry["label"] and entry["helpText"] and entry["regexes"] for entry in PARAMETERS.values())


def test_the_released_parameters_remain():
    released = """input output partitions sdk_container_image command right_input metric threshold radius tokens recall
        columns right_columns id_column right_id_column kind format encoding delimiter decimal against keep removed
        bad_rows stats report audit strategy estimator seed tile_bytes"""
    assert set(released.split()) <= PARAMETERS.keys()


@pytest.mark.parametrize("command", parsers()[1])
def test_every_option_of_the_command_line_has_a_parameter(command):
    def arguments(**given):
        given = {"input": "in", "partitions": 4, "stats": "s", "output": "o" * (command != "plan")} | given
        return vars(parse(launcher.command_line(launcher.parser().parse_args(flags(command=command, **given)))))

    assert accepts("command", command)
    names, usual = {action.dest: name for name, action in launcher.OPTIONS.items()}, arguments()
    for action in parsers()[1][command]._actions:
        if action.dest in ("help", "quiet", "verbose"):
            continue
        name = names[action.dest]
        samples = ["true"] if action.nargs == 0 else [*(action.choices or ()), "a,b", "0.5", "7", "gs://b/a.csv"]
        samples += ["longest", "split", "npy", "tab"]
        value = next(each for each in samples if accepts(name, each) and each != action.default)
        changed = {dest: new for dest, new in arguments(**{name: value}).items() if new != usual[dest]}
        assert changed.keys() == {action.dest}
        if isinstance(changed[action.dest], list):
            assert changed[action.dest] == ["a", "b"]
        if action.nargs == 0:
            assert arguments(**{name: "false"}) == usual


@pytest.mark.parametrize(
    ("name", "choices"),
    {
        "metric": METRIC_NAMES,
        "kind": KINDS,
        "format": FORMATS,
        "strategy": STRATEGIES,
        "estimator": ESTIMATORS,
        "tile_method": TILE_METHODS,
    }.items(),
)
def test_metadata_offers_the_command_lines_choices(name, choices):
    assert set(PARAMETERS[name]["regexes"][0].strip("^($)").split("|")) == set(choices)


@pytest.mark.parametrize("name", ["output", "removed", "bad_rows"])
def test_metadata_accepts_every_output_format(name):
    for extension, format in EXTENSIONS.items():
        assert accepts(name, f"gs://b/a{extension}") and accepts(name, f"gs://b/A{extension.upper()}/")
        assert {accepts(name, f"gs://b/a{extension}{packing}") for packing in COMPRESSIONS} == {format not in BINARY}


@pytest.mark.parametrize(
    ("name", "good", "bad"),
    [
        ("input", ["gs://b/docs/*.jsonl", "gs://b/"], ["docs.jsonl", "gs://", ""]),
        ("output", ["gs://b/pairs.parquet", "gs://b/pairs/"], ["gs://b/pairs", "gs://b/", "pairs.csv"]),
        ("stats", ["gs://b/stats.json"], ["gs://b/stats/"]),
        ("partitions", ["1", "4096"], ["0", "-1", "2.5"]),
        ("threshold", ["0.8", ".5", "1"], ["80", "1.5", "0,8"]),
        ("radius", ["0", "800", "1e-3"], ["-1", "far"]),
        ("recall", ["0.99", "1"], ["0", "0.0", "99"]),
        ("tokens", ["words:5", "chars:3", "split"], ["words", "chars:0"]),
        ("columns", ["title", "first name,last name"], ["a,,b", ","]),
        ("keep", ["first", "longest", "max:stars", "min:a b"], ["max", "max:", "last"]),
        ("tile_bytes", ["65536", "128M"], ["M", "-1G"]),
    ],
)
def test_metadata_validates_values(name, good, bad):
    assert [value for value in good + bad if accepts(name, value)] == good


def test_the_image_holds_the_launcher():
    dockerfile = (TEMPLATE / "Dockerfile").read_text()
    entry = re.search(r"FLEX_TEMPLATE_PYTHON_PY_FILE=(\S+)", dockerfile)[1]
    source = re.search(rf"COPY (\S+) {entry}\n", dockerfile)[1]
    assert ROOT / source == TEMPLATE / "launcher.py"


@pytest.mark.parametrize(
    "parameters",
    [
        {"right_input": "store://b/in/", "estimator": "counted", "audit": 100},
        {"right_input": "store://b/in/", "top": 2, "one_to_one": "true", "keep_unmatched": "true", "carry": "*"},
        {"command": "cluster"},
        {"command": "dedup", "against": "store://b/in/", "removed": "store://b/removed.csv", "keep_layout": "true"},
    ],
    ids=["join", "match", "cluster", "dedup"],
)
def test_the_job_graph_is_valid_and_small(store, parameters):
    store.update(dict.fromkeys((f"store://b/in/part-{n:05}.jsonl" for n in range(1000)), documents(0, 2)))
    outputs = {name: f"store://b/{name}.csv" for name in ("bad_rows", "stats", "report")}
    given = flags(input="store://b/in/", output="store://b/out/", threshold=0.8, partitions=4096, **outputs)
    # This runner gets the same graph as Dataflow's, and contacts nothing until it is run.
    pipeline = launcher.build([*given, *flags(runner="PortableRunner", **parameters)])
    graph = pipeline.to_runner_api(default_environment=DockerEnvironment("worker-image"))

    validate_pipeline_graph(graph)
    assert graph.ByteSize() < 2_000_000
    assert len(store) == 1000
    # Flink's translator rejects a Flatten that shares an input with another step.
    steps = [step for step in graph.components.transforms.values() if not step.subtransforms]
    readers = Counter(name for step in steps for name in step.inputs.values())
    flattens = [step for step in steps if step.spec.urn == common_urns.primitives.FLATTEN.urn]
    assert [step.unique_name for step in flattens if any(readers[name] > 1 for name in step.inputs.values())] == []


def test_the_launcher_runs_a_join_on_the_local_runner(tmp_path):
    (tmp_path / "docs.jsonl").write_bytes(documents(0, 60))
    given = flags(input=tmp_path / "docs.jsonl", output=tmp_path / "pairs.csv", stats=tmp_path / "stats.json")
    assert launcher.main([*given, *flags(threshold=0.8, partitions=4, metric="", runner="FnApiRunner")]) == 0
    assert id_pairs((tmp_path / "pairs.csv").read_bytes()) == planted(60)
    assert json.loads((tmp_path / "stats.json").read_text())["pairs"] == 30


@pytest.mark.parametrize(
    ("parameters", "message"),
    [
        ({"output": ""}, "output must not be blank"),
        ({"count": "yes"}, "true or false"),
        ({"output": "", "count": "true"}, "stats must not be blank"),
        ({"threshold": ""}, "--threshold"),
        ({"columns": "body"}, "body"),
    ],
)
def test_the_launcher_refuses_a_wrong_call_before_submitting(store, capsys, parameters, message):
    store["store://b/docs.jsonl"] = documents(0, 2)
    sound = {"input": "store://b/docs.jsonl", "output": "store://b/pairs.csv", "threshold": 0.8, "partitions": 4}
    assert launcher.main(flags(runner="FnApiRunner", **sound | parameters)) == 2
    assert message in capsys.readouterr().err


def test_a_whole_job_reads_and_writes_another_file_system(store):
    # The launcher only submits the job, so the scratch folder is gone only if the pipeline itself removes it.
    store["store://b/in/1.jsonl"] = documents(0, 31) + b"{broken\n"
    store["store://b/in/2.jsonl.gz"] = gzip.compress(documents(31, 29))
    inputs = set(store)
    names = {"output": "pairs.csv", "bad_rows": "bad.csv", "stats": "stats.json", "report": "report.html"}
    outputs = {name: f"store://b/out/{file}" for name, file in names.items()}
    given = flags(input="store://b/in/", threshold=0.8, partitions=4, temp_location="store://b/temp", **outputs)
    assert launcher.main([*given, "--runner=FnApiRunner", "--experiments=beamjoin_shrink=20000"]) == 0

    assert set(store) - inputs == set(outputs.values())
    assert id_pairs(store[outputs["output"]]) == planted(60)
    assert b"{broken" in store[outputs["bad_rows"]]
    assert b"<html" in store[outputs["report"]]
    assert json.loads(store[outputs["stats"]])["bad_rows"] == 1


def test_the_command_joins_binary_formats_into_shards_on_another_file_system(store):
    vectors = np.random.default_rng(5).normal(size=(50, 32)).astype(np.float32)
    npy, parquet = io.BytesIO(), io.BytesIO()
    np.save(npy, vectors)
    pq.write_table(pa.table({"vector": vectors[::-1].tolist()}), parquet)
    store.update({"store://b/left.npy": npy.getvalue(), "store://b/right.parquet": parquet.getvalue()})
    assert cli.main(["join", *store, "--threshold=0.99", "--recall=1", "-o", "store://b/pairs.parquet/", "-q"]) == 0

    shards = [name for name in store if name.startswith("store://b/pairs.parquet/") and name.endswith(".parquet")]
    rows = [row for name in shards for row in pq.read_table(io.BytesIO(store[name])).to_pylist()]
    assert sorted((row["left_id"], row["right_id"]) for row in rows) == [(n, 49 - n) for n in range(50)]
