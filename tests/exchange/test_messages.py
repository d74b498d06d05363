"""Rows arrive whole, directly or through the merge stage, with each of the stores."""

import dataclasses

import apache_beam as beam
import numpy as np
import pyarrow as pa
import pytest
from joining import new_graph, outputs

from beamjoin import runner
from beamjoin.core.columns import Columns, TakenPoints
from beamjoin.core.points import Points
from beamjoin.errors import LostDataError
from beamjoin.exchange import messages
from beamjoin.exchange.messages import Hold, Outbox, Send
from beamjoin.exchange.shuffle import exchange
from beamjoin.exchange.store import InlineStore


def send(_context, sender, count=40, rows=200):
    numbers = np.arange(sender * rows, (sender + 1) * rows)
    points = Points("vector", np.repeat(numbers[::-1, None], 30, axis=1).astype(np.float32))
    ids = {"odd" if sender % 2 else "even": pa.array(map(str, numbers))}
    columns = Columns(number=numbers, points=TakenPoints(points, np.arange(rows)[::-1]), **ids)
    yield Send("rows", columns, (numbers % count) << 40, sender, with_sender=True)
    yield Hold("later", sender, sender)


def checked(_context, inbox):
    rows = inbox.rows("rows")
    assert ((rows["number"] % 40) << 40 == inbox.key).all()
    assert (rows["points"].values[:, 7] == rows["number"]).all() and (rows["sender"] == rows["number"] // 200).all()
    ids = [odd or even for odd, even in zip(rows["odd"].to_pylist(), rows["even"].to_pylist(), strict=True)]
    assert ids == list(map(str, rows["number"]))
    yield Hold("numbers", 0, rows["number"].tolist())


def sent(graph):
    return graph.step("Send", graph.pipeline | beam.Create(range(40), reshuffle=False), send, parallel=True).main


@pytest.mark.parametrize("shrink", [0, 10_000])
@pytest.mark.parametrize("store", ["memory", "inline", "folder"])
def test_every_row_reaches_its_receiver_and_other_channels_pass_on(store, shrink, tmp_path):
    graph = new_graph(shrink, tmp_path if store == "folder" else None)
    if store == "inline":
        graph.context = dataclasses.replace(graph.context, memory=None)
    first = exchange(graph, "First", [sent(graph)], checked, reads=["rows"]).main
    reads = ["later", "numbers"]
    last = exchange(graph, "Last", [first], lambda _, inbox: [*map(inbox.values, reads)], reads=reads).main
    graph.finish()
    found = [value for values in outputs({"last": last}, runner.run)["last"] for value in values]
    assert sorted(value for value in found if isinstance(value, int)) == list(range(40))
    assert sorted(number for value in found if isinstance(value, list) for number in value) == list(range(8000))
    assert not list(tmp_path.iterdir())


def test_a_channel_that_nobody_reads_fails_the_job():
    graph = new_graph()
    exchange(graph, "Only", [sent(graph)], lambda _, inbox: [len(inbox.rows("rows"))], reads=["rows"])
    with pytest.raises(LostDataError, match="40 later went into a shuffle and 0 came out"):
        outputs({"stats": graph.finish()}, runner.run)


@pytest.mark.parametrize("count", [36, 144])
def test_messages_grow_slower_than_senders_times_receivers(count):
    def leaving(sends, merges):
        outbox = Outbox(store, merges)
        return [message for each in sends for message in outbox.add(each)] + outbox.flush()

    store, merging = InlineStore(), {}
    for sender in range(count):
        for key, message in leaving([next(send(None, sender, count))], merges=True):
            merging.setdefault(key, []).append(message)
    second = sum(len(leaving(messages.merged(store, own), merges=False)) for own in merging.values())
    assert max(merging) < 0
    assert sum(map(len, merging.values())) + second <= 3 * count**1.5
