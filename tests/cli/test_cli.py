import csv
import io
import json
import os
from pathlib import Path

import numpy as np
import pyarrow.parquet as pq
import pytest
from apache_beam.options.pipeline_options import PipelineOptions

import beamjoin
from beamjoin import cli
from beamjoin.cli.arguments import parse
from beamjoin.cli.display import Display
from beamjoin.cli.flags.metric_spec import METRIC_NAMES
from beamjoin.cli.flags.running import byte_size
from beamjoin.cli.summary import describe_plan, summarize
from beamjoin.metrics import METRICS

SHOPS = (
    "id,name,city\n007,Acme Hardware Store,Leeds\n=1+1,ACME hardware stores,Leeds\nNA,Northern Cycles,Hull\n1e5,,Hull\n"
)
NAMES = "shops.csv --column name --tokens chars:3 --threshold 0.7 --recall 1"
GIS_CUP = Path(__file__).parents[3] / "shared" / "data" / "giscup2017-sample"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("shops.csv").write_text(SHOPS)
    np.save("points.npy", np.array([[0, 0], [3, 4], [20, 20]], np.float32))


@pytest.fixture
def run(capfd):
    def run(command, status=0):
        found = cli.main(command.split())
        out, err = capfd.readouterr()
        assert found == status, err
        return out, err

    return run


def rows(text):
    return list(csv.reader(io.StringIO(text)))


@pytest.mark.parametrize("inputs", ["none.csv points.npy", "points.npy none.csv"])
@pytest.mark.parametrize("content", ["", "id,vector\n"])
def test_beside_an_empty_table_the_other_one_settles_the_metric(run, inputs, content):
    Path("none.csv").write_text(content)
    out, _ = run(f"join {inputs} --threshold 0.9")
    assert rows(out) == [["left_id", "right_id", "similarity"]]


def test_join_prints_csv_and_a_summary(run):
    out, err = run(f"join {NAMES} --audit 4 --stats stats.json")
    assert [row[:2] for row in rows(out)] == [["left_id", "right_id"], ["007", "'=1+1"]]
    assert float(rows(out)[1][2]) == 17 / 18
    assert "1 pair among 4 rows" in err and "1 empty row" in err and "Audit: recall 1.0000 (95% interval" in err
    assert err.count("--no-formula-guard") == 1
    stats = json.loads(Path("stats.json").read_text())
    assert (stats["rows"], stats["empty_rows"], stats["pairs"], stats["audit_recall"]) == (4, 1, 1, 1)


def test_quiet_without_the_guard_says_nothing(run):
    out, err = run(f"join {NAMES} --quiet --no-formula-guard --runner DirectRunner")
    assert rows(out)[1][:2] == ["007", "=1+1"] and err == ""


def test_count_and_the_hint_for_short_rows(run):
    out, err = run("join shops.csv --column city --threshold 0.8 --count")
    assert out == "2\n" and "--tokens chars:3" in err


def test_under_containment_a_single_short_row_is_worth_a_hint(run):
    Path("test.txt").write_text("Who wrote Emma?\nwhich river runs through the city of Leeds\n")
    Path("pages.txt").write_text("a quiz about books asks who wrote Emma and when\n")
    _, err = run("join test.txt pages.txt --metric containment --threshold 0.8")
    assert "1 row too short for words:5" in err


def test_no_pairs_is_a_success_with_a_schema(run):
    run("join points.npy --metric l2 --radius 4.9 -o pairs.parquet")
    table = pq.read_table("pairs.parquet")
    assert len(table) == 0 and table.column_names == ["left_id", "right_id", "distance"]


def test_two_inputs_keep_their_own_columns_and_ids(run):
    Path("other.jsonl").write_text('{"ref": 5, "title": "northern cycles!", "note": "x"}\n')
    run(f"join {NAMES} other.jsonl --right-column title --right-id-column ref -o pairs.jsonl")
    assert json.loads(Path("pairs.jsonl").read_text()) == {"left_id": "NA", "right_id": 5, "similarity": 1.0}


def test_a_second_input_without_the_firsts_column_uses_its_own_and_says_so(run):
    Path("other.txt").write_text("nothing\nNorthern Cycles\n")
    out, err = run(f"join {NAMES} other.txt")
    assert rows(out)[1][:2] == ["NA", "1"] and "the second input lacks name" in err


def test_bad_rows_stop_the_run_or_are_set_aside_and_keep_their_numbers(run):
    Path("v.jsonl").write_text('{"v": [1.0, 2.0]}\n{"v": [1.0, \n{"v": [0.0, 0.0]}\n{"v": [2.0, 4.0]}\n')
    Path("pairs.csv").write_text("earlier")
    before = sorted(os.listdir())
    _, err = run("join v.jsonl --threshold 0.9 -o pairs.csv --stats stats.json", status=2)
    compared, error = err.splitlines()
    assert compared == 'Comparing column "v", as vectors of 2 numbers, by cosine'
    assert error.startswith("beamjoin: error: ") and "v.jsonl" in error and "line 2" in error
    assert "while running" not in err and "--bad-rows" in err
    assert Path("pairs.csv").read_text() == "earlier" and sorted(os.listdir()) == before

    out, err = run("join v.jsonl --threshold 0.9 --bad-rows bad.csv")
    assert rows(out)[1][:2] == ["0", "3"] and "4 read = 2 used + 1 empty + 1 bad" in err
    assert [row["line"] for row in csv.DictReader(io.StringIO(Path("bad.csv").read_text()))] == ["2"]


def test_cluster_names_each_row_after_its_first(run):
    out, err = run("cluster points.npy --metric l2 --radius 5 --recall 1")
    assert rows(out) == [["id", "cluster"], ["0", "0"], ["1", "0"], ["2", "2"]] and "among 3 rows" in err


def test_dedup_writes_kept_rows_unchanged_and_explains_the_rest(run):
    _, err = run(f"dedup {NAMES} --keep longest -o clean.csv --removed removed.csv --report report.html")
    assert rows(Path("clean.csv").read_text()) == [row for row in rows(SHOPS) if row[0] != "007"]
    assert [row[:2] for row in rows(Path("removed.csv").read_text())] == [["id", "kept_id"], ["007", "'=1+1"]]
    assert "Kept 3 rows and removed 1" in err and "Hardware" in Path("report.html").read_text()


def test_dedup_adds_no_header_to_a_table_without_one(run):
    Path("bare.csv").write_text("1,5\n1,6\n30,40\n")
    assert run("dedup bare.csv --metric l2 --radius 2 --recall 1")[0] == "1,5\n30,40\n"


def test_dedup_against_old_rows_with_another_type_of_id(run):
    lines = ['{"id": 1,   "name": "Blue Door Bakery", "x": 1.50}\n', '{"id": 2, "name": "NORTHERN CYCLES"}\n']
    Path("new.jsonl").write_text("".join(lines))
    run("dedup new.jsonl --against shops.csv --column name --threshold 1 -o clean.jsonl --removed removed.parquet")
    assert Path("clean.jsonl").read_text() == lines[0]
    assert pq.read_table("removed.parquet").to_pylist() == [{"id": 2, "kept_id": "NA", "similarity": 1.0}]


def test_plan_prints_the_plan_and_no_pairs(run):
    out, _ = run(f"plan {NAMES} --partitions 16 --stats plan.json")
    assert "Rows             4 (1 empty)" in out and "Level  Repetitions" in out and "007" not in out
    assert json.loads(Path("plan.json").read_text())["partitions"] == 16


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("", "name a command"),
        ("jion shops.csv", "invalid choice"),
        ("join --threshold 0.8", "LEFT [RIGHT], but got 0"),
        ("cluster shops.csv shops.csv --threshold 0.8", "INPUT, but got 2"),
        ("join missing.csv --threshold 0.8", "missing.csv"),
        ("join shops.csv --column name", "--threshold"),
        ("join shops.csv --column name --threshold 0.8 --radius 1", "one of --threshold"),
        ("join shops.csv --column nom --threshold 0.8", "city"),
        ("join shops.csv --column name --threshold 80", "0.8"),
        ("join points.npy --radius 5", "cosine is a similarity, so it takes --threshold, not --radius"),
        ("join points.npy --metric l2 --threshold 0.8", "l2 is a distance, so it takes --radius"),
        ("join points.npy --metric l2 --radius 1 --tokens split", "--tokens is for jaccard"),
        ("join points.npy --threshold 0.8 --recall 99", "0.99"),
        ("join points.npy --treshold 0.8", "did you mean --threshold?"),
        ("join points.npy --thresh 0.8", "no option --thresh"),
        ("join points.npy --threshold 0.8 --runer FlinkRunner", "did you mean --runner?"),
        ("join points.npy --threshold 0.8 --runner", "--runner needs a value"),
        ("join points.npy --threshold 0.8 --runner Nonesuch", "Nonesuch"),
        ("join points.npy --threshold 0.8 --direct_running_mode multi_threading", "multi_threading"),
        ("join points.npy --threshold 0.8 --direct_running_mode multi_processing --stats -", "other processes"),
        ("join points.npy --threshold 0.8 --keep first", "an option of dedup"),
        ("join points.npy --threshold 0.8 --tile-bytes lots", "256M"),
        ("join points.npy --threshold 0.8 --count -o pairs.csv", "cannot go with -o"),
        ("join points.npy --threshold 0.8 --right-column name", "only one input"),
        (f"dedup {NAMES} -o ./shops.csv", "would overwrite the input"),
        (f"join {NAMES} --stats shops.csv", "would overwrite the input"),
        (f"dedup {NAMES} -o a.csv --removed ./a.csv", "two outputs"),
        (f"join {NAMES} -o pairs.doc", ".parquet"),
    ],
)
def test_a_wrong_call_gets_one_message_and_status_2(run, command, message):
    out, err = run(command, status=2)
    assert out == "" and err.count("\n") == 1 and message in err
    assert sorted(os.listdir()) == ["points.npy", "shops.csv"] and Path("shops.csv").read_text() == SHOPS


def test_inputs_of_different_widths_are_refused(run):
    np.save("wide.npy", np.ones((2, 3), np.float32))
    _, err = run("join points.npy wide.npy --threshold 0.8", status=2)
    assert "vectors of 2 numbers with vectors of 3 numbers" in err


def test_beams_options_pass_through_wherever_they_stand():
    words = (
        "join --runner FlinkRunner a --save_main_session b --parallelism=4 --max_bundle_size 9 --radius 1 -- --new x"
    )
    args = parse(words.split())
    assert args.inputs == ["a", "b"]
    assert " ".join(args.beam_flags) == (
        "--runner=FlinkRunner --save_main_session --parallelism=4 --max_bundle_size=9 --new x"
    )


def test_sizes_take_suffixes():
    assert [byte_size(text) for text in ("4096", "64K", "2m", "1.5GB", "1 MiB")] == [4096, 2**16, 2**21, 3 << 29, 2**20]


def test_help_lists_the_metrics_that_exist(run):
    assert set(METRIC_NAMES) == set(METRICS)
    assert run("--version")[0] == f"beamjoin {beamjoin.__version__}\n"


def test_build_puts_every_output_inside_the_pipeline():
    import apache_beam as beam

    pipeline = beam.Pipeline("FnApiRunner", PipelineOptions([]))
    cli.build(pipeline, f"dedup {NAMES} -o clean.csv --stats stats.json".split())
    assert not Path("clean.csv").exists()
    pipeline.run()
    assert len(rows(Path("clean.csv").read_text())) == 4 and json.loads(Path("stats.json").read_text())["removed"] == 1


def test_a_plan_that_sees_no_pairs_gives_a_bound():
    stats = {"rows": 2_000_000, "empty_rows": 0, "partitions": 64, "kappa": 3, "tiles": 64, "copies": 5e6}
    stats |= {"levels": {"0": 1, "3": 12}, "points_per_level": {"3": 2_000_000}, "expected_pairs": None}
    text = describe_plan(stats | {"pairs_at_most": 12_345.6, "shuffle_bytes": 2.5e9, "memory_bytes": 999_900_000})
    for part in ("at most 12,000", "(2.5 a point)", "2.5 GB", "Memory           1 GB", "3           12      2,000,000"):
        assert part in text


def test_an_audit_that_meets_no_pair_claims_nothing():
    stats = {"rows": 9, "rows_used": 9, "empty_rows": 0, "pairs": 0, "audit_recall": None}
    assert "the recall is unknown" in summarize("join", stats, 1.0, METRICS["jaccard"](0.5), None)


def test_the_display_redraws_one_line_and_defuses_control_characters(monkeypatch):
    monkeypatch.setattr("beamjoin.cli.display._REDRAW_SECONDS", 0)
    stream = io.StringIO()
    display = Display(stream, redraw=True)
    display.report("Joining", 1, 2)
    display.warn("odd \x1b[2J id")
    display.warn("odd \x1b[2J id")
    progress, warning = stream.getvalue().split("\r\x1b[K")
    assert "Joining [############            ] 50%" in progress and warning == "beamjoin: warning: odd \\x1b[2J id\n"


@pytest.mark.skipif(not GIS_CUP.exists(), reason="needs ../shared")
@pytest.mark.parametrize("metric", ["frechet", "discrete-frechet"])
def test_the_gis_cup_samples_ten_answers_are_reproduced(run, metric):
    queries = [line.split() for line in (GIS_CUP / "files" / "queries.txt").read_text().splitlines()]
    assert len(queries) == 10
    for number, (query, radius) in enumerate(queries):
        inputs = f"{GIS_CUP / query} {GIS_CUP}/files/file-*.dat --format documents --column x --column y"
        out, _ = run(f"join {inputs} --metric {metric} --radius {radius}")
        answer = (GIS_CUP / "results" / f"result-{number:04}.txt").read_text().split()
        assert sorted(row[1] for row in rows(out)[1:]) == sorted(Path(name).name for name in answer)
