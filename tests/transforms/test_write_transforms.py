"""Writing inside a pipeline, locally and to file systems that only Beam knows."""

import itertools
import sys

import apache_beam as beam
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from apache_beam.testing.util import assert_that, equal_to
from object_store import OBJECTS, ObjectStore, clear
from writing import commit, stage

from beamjoin.errors import InputError
from beamjoin.exchange.context import ExecutionContext
from beamjoin.exchange.graph import Graph
from beamjoin.transforms import write
from beamjoin.write.target import Target, check_target, discard

SCHEMA = pa.schema({"n": pa.int64()})


@pytest.fixture(params=["store://bucket", "folders://host"])
def store(request):
    yield request.param
    clear()


def stored():
    return dict(sorted(OBJECTS.items()))


def numbers(*values):
    return pa.table({"n": values}, SCHEMA)


def graph_of(pipeline):
    return Graph(pipeline, ExecutionContext.of(pipeline))


def add_write(pipeline, path, elements, **stats):
    ready, graph, target = pipeline | "Ready" >> beam.Create([stats]), graph_of(pipeline), Target(str(path), SCHEMA)
    parts = write.staged(graph, target, pipeline | beam.Create(elements, reshuffle=False))
    return write.committed(graph, target, parts, ready, next(iter(stats), None))


def test_ordered_tables_are_written_in_order(pipeline, tmp_path):
    with pipeline:
        elements = [(10, numbers(3)), (5, numbers()), (0, numbers(1, 2)), (100, numbers(4))]
        assert_that(add_write(pipeline, tmp_path / "out.csv", elements, kept=4), equal_to([{"kept": 4}]))
    assert [path.read_text() for path in tmp_path.iterdir()] == ["n\n1\n2\n3\n4\n"]


def test_unordered_tables_are_gathered_into_bounded_shards(pipeline, tmp_path, monkeypatch):
    monkeypatch.setattr("beamjoin.write.parquet.Parquet.segment_bytes", 32)
    monkeypatch.setattr("beamjoin.write.staging.PART_BYTES", 1)
    with pipeline:
        add_write(pipeline, f"{tmp_path}/out.parquet/", [(None, numbers(n)) for n in range(10)])
    shards = [pq.read_table(path)["n"].to_pylist() for path in (tmp_path / "out.parquet").iterdir()]
    assert sorted(map(len, shards)) == [2, 4, 4]
    assert sorted(itertools.chain(*shards)) == list(range(10))


def test_no_tables_give_a_header(pipeline, tmp_path):
    with pipeline:
        add_write(pipeline, tmp_path / "out.csv", [], pairs=0)
    assert (tmp_path / "out.csv").read_text() == "n\n"


def test_rows_that_never_arrived_fail_the_run(pipeline, tmp_path):
    with pytest.raises(Exception, match=r"1 rows reached the writer of .* but 2 were made"), pipeline:
        add_write(pipeline, tmp_path / "out.csv", [(None, numbers(1))], pairs=2)
    assert not (tmp_path / "out.csv").exists()


def test_nothing_appears_until_the_run_is_ready(pipeline, tmp_path):
    target = Target(str(tmp_path / "out.csv"), SCHEMA)
    with pytest.raises(Exception, match="division by zero"), pipeline:
        tables = pipeline | beam.Create([(None, numbers(1))])
        ready = tables | beam.combiners.Count.Globally() | beam.Map(lambda count: count / 0)
        write.committed(graph := graph_of(pipeline), target, write.staged(graph, target, tables), ready, None)
    discard(target)
    assert list(tmp_path.iterdir()) == []


def test_a_pipeline_writes_through_beams_file_systems(pipeline, store):
    for name in ("out.parquet", "stats.json"):
        OBJECTS[f"{store}/{name}"] = b"earlier"
    with pipeline:
        stats = add_write(pipeline, f"{store}/out.parquet", [(1, numbers(2)), (0, numbers(1))], rows=2)
        write.write_text(graph_of(pipeline), "Write", f"{store}/stats.json", stats | beam.Map("{[rows]} rows ✓".format))
    assert list(stored()) == [f"{store}/out.parquet", f"{store}/stats.json"]
    assert pq.read_table(pa.BufferReader(stored()[f"{store}/out.parquet"])) == numbers(1, 2)
    assert stored()[f"{store}/stats.json"].decode() == "2 rows ✓"


@pytest.mark.parametrize("name", ["out.csv", "out/"])
def test_a_commit_survives_a_worker_that_dies_at_any_step(store, monkeypatch, name):
    """After the n-th change to the store nothing more gets through, not even a clean-up; then the commit is retried."""
    for allowed in itertools.count():
        clear()
        OBJECTS[f"{store}/out/notes.txt"] = b"mine"
        earlier = Target(f"{store}/{name}", SCHEMA)
        commit(earlier, [stage(earlier, 0, numbers(0))])
        target = Target(f"{store}/{name}", SCHEMA)
        parts = [stage(target, n, numbers(n)) for n in (1, 2)]
        with monkeypatch.context() as patch:
            die_after(patch, allowed)
            try:
                commit(target, parts)
                break
            except SystemExit:
                assert {b"n\n0\n", b"n\n1\n2\n", b"n\n2\n"} & {d for p, d in stored().items() if "/." not in p}
        assert commit(target, parts) == 2
        result = [data for path, data in stored().items() if ".earlier-" not in path]
        assert result == ([b"n\n1\n2\n", b"mine"] if name == "out.csv" else [b"mine", b"n\n1\n", b"n\n2\n"])
    assert allowed >= 3


def die_after(patch, allowed):
    changes = itertools.count()

    def step_by_step(method):
        def change(self, *lists):
            for paths in zip(*lists, strict=True):
                if next(changes) >= allowed:
                    sys.exit()
                method(self, *([path] for path in paths))

        return change

    patch.setattr(ObjectStore, "copy", step_by_step(ObjectStore.copy))
    patch.setattr(ObjectStore, "delete", step_by_step(ObjectStore.delete))


def test_a_remote_input_is_protected_too(store):
    check_target(f"{store}/data.csv", [f"{store}/data", f"{store}/data/a.csv"])
    for source in ("data/a.csv", "data/", "data/*.csv"):
        with pytest.raises(InputError, match="the input"):
            check_target(f"{store}/data/a.csv", [f"{store}/{source}"])


def test_a_store_that_fails_only_as_a_file_is_closed_is_refused(store, monkeypatch):
    monkeypatch.setattr("object_store._put", lambda path, content: int("no such bucket"))
    with pytest.raises(InputError, match=r"cannot write .*no such bucket"):
        check_target(f"{store}/out.csv", [])
