"""A step's threads: the order of their results, and their end when a bundle fails."""

import gc
import threading
import time

import apache_beam as beam
import numpy as np
import pyarrow as pa
import pytest
from joining import new_graph, outputs

import beamjoin
from beamjoin.exchange import step
from beamjoin.transforms.write import staged
from beamjoin.write.target import Target


def test_order_is_kept_when_work_moves_between_the_pool_and_the_caller(monkeypatch):
    def paced(number):
        monkeypatch.setattr(step, "_WORTH_A_THREAD", 1e9 if 10 <= number < 20 else 0)
        return number

    graph = new_graph()
    numbers = graph.pipeline | beam.Create(range(30), reshuffle=False) | beam.Map(lambda number: PACE[0](number))
    monkeypatch.setattr(f"{__name__}.PACE", [paced])
    results = graph.step("Work", numbers, lambda _, number: [(number, threading.get_ident())], parallel=True).main
    values, threads = zip(*outputs({"results": results})["results"], strict=True)
    assert values == tuple(range(30))
    assert [thread == threading.get_ident() for thread in threads] == [False] * 10 + [True] * 10 + [False] * 10


PACE = []


def fail_at(number, at=5):
    if number == at:
        raise ValueError("on purpose")
    return number


def in_the_step(graph, numbers, _folder):
    graph.step("Work", numbers, lambda _, number: [fail_at(number)], parallel=True)


def in_a_later_step(graph, numbers, _folder):
    _ = graph.step("Work", numbers, lambda _, number: [number], parallel=True).main | beam.Map(fail_at)


def before_the_writer(graph, numbers, folder):
    tables = numbers | beam.Map(lambda number: (number, pa.table({"n": [fail_at(number)]})))
    staged(graph, Target(str(folder / "out.csv"), pa.schema({"n": pa.int64()}), threads=2), tables)


def in_the_middle_of_a_tile(graph, _numbers, _folder):
    points = graph.pipeline | "Points" >> beam.Create(
        [pa.table({"id": range(3000), "value": list(np.ones((3000, 2)))})]
    )
    _ = points | beamjoin.SimilarityJoin(beamjoin.L2(1), threads=2, as_blocks=True) | beam.Map(lambda _: fail_at(5))


@pytest.mark.parametrize("add", [in_the_step, in_a_later_step, before_the_writer, in_the_middle_of_a_tile])
def test_a_failed_bundle_leaves_no_thread(add, tmp_path, monkeypatch):
    def ours():
        return [each for each in threading.enumerate() if "ThreadPoolExecutor" in each.name or "(work)" in each.name]

    monkeypatch.setattr(step, "_WORTH_A_THREAD", 0)
    graph, before = new_graph(), ours()
    add(graph, graph.pipeline | beam.Create(range(30), reshuffle=False), tmp_path)
    gc.disable()
    try:
        with pytest.raises(ValueError, match="on purpose") as failure:
            graph.pipeline.run()
        deadline = time.monotonic() + 10
        while set(ours()) - set(before) and time.monotonic() < deadline:
            time.sleep(0.01)
        # The traceback is still held, and with it every frame of the bundle.
        assert failure and not set(ours()) - set(before)
    finally:
        gc.enable()
