import inspect
import json
import sys
from types import SimpleNamespace

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import scipy.sparse

import beamjoin
from beamjoin import launch, runner
from beamjoin.inputs import RIGHT_KEYWORDS, MetricSpec, open_inputs
from beamjoin.jobs.commands import JoinCommand
from beamjoin.jobs.job import Job
from beamjoin.jobs.outputs import Outputs
from beamjoin.read.options import ReadOptions
from beamjoin.settings import Settings

SHOPS = {"id": ["007", "008", "009"], "name": ["Acme Hardware Store", "Northern Cycles", "ACME hardware stores"]}
NAMES = beamjoin.Jaccard(0.7, tokens="chars:3")
CHAIN = [list(range(start, start + 10)) for start in range(21)]


def ids(pairs):
    return list(zip(pairs["left_id"].to_pylist(), pairs["right_id"].to_pylist(), strict=True))


@pytest.mark.parametrize("frame", [pa.table, pd.DataFrame, pl.DataFrame])
def test_frames_keep_their_ids_and_columns(frame):
    kept, removed = beamjoin.dedup(frame(SHOPS), metric=NAMES, recall=1, return_removed=True)
    assert kept.to_pydict() == {name: column[:2] for name, column in SHOPS.items()}
    assert removed.to_pylist() == [{"id": "009", "kept_id": "007", "similarity": 17 / 18}]


def test_an_array_gives_the_exact_pairs_in_order_across_many_blocks(monkeypatch):
    monkeypatch.setattr("beamjoin.transforms.rows.BLOCK_BYTES", 2000)
    points = np.random.default_rng(1).integers(0, 10, (300, 4)).astype(np.float32)
    pairs = beamjoin.join(points, metric="l2", radius=2, recall=1)
    near = np.triu(np.linalg.norm(points[:, None] - points, axis=2) <= 2, 1)
    assert ids(pairs) == [tuple(pair) for pair in np.argwhere(near).tolist()]
    assert json.loads(pairs.schema.metadata[b"beamjoin"])["pairs"] == len(pairs) > 100


def test_a_path_joins_with_a_list(tmp_path):
    (tmp_path / "names.txt").write_text("\n".join(SHOPS["name"]))
    pairs = beamjoin.join(tmp_path / "names.txt", ["?", "northern cycles"], metric=NAMES, stats=tmp_path / "stats.json")
    assert ids(pairs) == [(1, 1)] and json.loads((tmp_path / "stats.json").read_text())["rows"] == 5


def test_a_sparse_matrix_holds_sets():
    matrix = scipy.sparse.csr_array(np.array([[1, 1, 0, 0], [0, 0, 0, 1], [1, 1, 1, 0]]))
    assert ids(beamjoin.join(matrix, metric=beamjoin.Jaccard(0.6), recall=1)) == [(0, 2)]


def test_a_chain_is_one_cluster_of_which_every_other_row_stays(monkeypatch):
    monkeypatch.setattr("beamjoin.transforms.rows.BLOCK_BYTES", 500)
    table = pa.table({"id": range(21), "tokens": CHAIN})
    assert beamjoin.cluster(table, threshold=0.8, recall=1).to_pydict() == {"id": list(range(21)), "cluster": [0] * 21}
    assert beamjoin.dedup(table, threshold=0.8, recall=1)["tokens"].to_pylist() == CHAIN[::2]


@pytest.mark.parametrize(
    ("function", "columns"),
    [(beamjoin.join, ["left_id", "right_id", "similarity"]), (beamjoin.cluster, ["id", "cluster"])],
)
def test_no_rows_give_an_empty_table_with_its_columns(function, columns):
    table = function([], metric=NAMES)
    assert len(table) == 0 and table.column_names == columns


def test_a_fault_inside_the_pipeline_is_raised_plainly(caplog):
    with pytest.raises(beamjoin.InputError, match="NaN") as caught:
        beamjoin.join(np.array([[1.0, 2.0], [np.nan, 0.0]]), metric=beamjoin.Cosine(0.9))
    assert "while running" not in str(caught.value) and not caplog.records


def test_wrong_calls_say_what_to_write():
    with pytest.raises(TypeError, match="did you mean 'recall'"):
        beamjoin.join(["a"], metric=NAMES, recal=1)
    with pytest.raises(beamjoin.InputError, match=r"metric=Jaccard\("):
        beamjoin.join(["a"], NAMES)
    with pytest.raises(beamjoin.InputError, match="to the metric"):
        beamjoin.join(["a"], metric=NAMES, threshold=0.5)
    with pytest.raises(beamjoin.InputError, match="first, longest"):
        beamjoin.dedup(["a"], metric=NAMES, keep="last")


def test_data_in_memory_stays_out_of_the_job_graph():
    points = np.random.default_rng(0).normal(size=(20_000, 64))
    sources, metric = open_inputs([points], MetricSpec(threshold=0.9), ReadOptions())
    pipeline = runner.new_pipeline()
    launch.add(Job(JoinCommand(sources, metric, Settings()), Outputs()), pipeline)
    assert pipeline.to_runner_api().ByteSize() < points.nbytes / 20


def test_every_exported_name_exists():
    assert all(getattr(beamjoin, name).__name__ == name for name in dir(beamjoin))
    assert not hasattr(beamjoin, "nonesuch")


def test_in_a_notebook_beams_interactive_machinery_is_not_needed(monkeypatch):
    shell = SimpleNamespace(config={"IPKernelApp": {}}, execution_count=1)
    monkeypatch.setitem(sys.modules, "IPython", SimpleNamespace(get_ipython=lambda: shell))
    monkeypatch.setitem(sys.modules, "apache_beam.runners.interactive", None)
    assert ids(beamjoin.join(["red", "blue", "red"], threshold=1)) == [(0, 2)]


@pytest.mark.parametrize("function", [beamjoin.join, beamjoin.cluster, beamjoin.dedup])
def test_the_signatures_show_every_keyword_with_its_default(function):
    shown = {name: each.default for name, each in inspect.signature(function).parameters.items()}
    assert vars(Settings()).items() <= shown.items()
    assert {*MetricSpec.KEYWORDS, *ReadOptions.KEYWORDS} <= shown.keys()
    assert (set(RIGHT_KEYWORDS) <= shown.keys()) == (function is not beamjoin.cluster)
