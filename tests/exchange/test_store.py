"""The stores: in a folder, in memory within the budgets and beyond them, and on a full disk."""

import errno
import os
import pickle
import stat
import tempfile

import numpy as np
import pytest
from joining import join, joined, run
from samples import METRICS, blocks_of, clumps, points_of

from beamjoin.core.columns import Columns, TakenPoints
from beamjoin.errors import LostDataError
from beamjoin.exchange import store as stores
from beamjoin.exchange.local import LocalRef
from beamjoin.exchange.pickles import SignedPickles
from beamjoin.exchange.store import FolderStore, MemoryStore
from beamjoin.settings import Settings


@pytest.fixture
def spilled(monkeypatch, tmp_path):
    """Has an item for each time that values went to disk."""
    calls, spill = [], stores._spilled
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    monkeypatch.setattr(stores, "_spilled", lambda values: calls.append(1) or spill(values))
    return calls


def numbers(count):
    return Columns(points=points_of(np.arange(count, dtype=float)[:, None]))


def test_values_share_one_file_in_a_private_folder_and_small_ones_need_none(tmp_path):
    store = FolderStore(str(folder := tmp_path / "job"))
    assert len(store.get(store.put(numbers(10)))) == 10 and not folder.exists()
    refs = store.put_all([numbers(100_000), numbers(3)])
    assert len(list(folder.iterdir())) == 1 and stat.S_IMODE(folder.stat().st_mode) == 0o700
    assert len(pickle.dumps(refs)) < 500
    assert [each["points"].values[-1, 0] for each in store.get_all(refs)] == [99_999, 2]
    store.clear()
    assert not folder.exists()


def test_slicing_and_taking_stored_points_copies_none(tmp_path):
    store = FolderStore(str(tmp_path))
    points = store.get(store.put(numbers(100_000)))["points"]
    assert not points.values.flags.owndata
    assert np.shares_memory(Columns(points=points).slice(5, 90)["points"].values, points.values)
    assert Columns(points=TakenPoints(points, np.arange(100))).take(np.array([7, 3]))["points"].points is points


def test_a_file_that_is_short_or_gone_is_lost_data(tmp_path):
    store = FolderStore(str(tmp_path))
    ref = store.put(numbers(100_000))
    (file,) = tmp_path.iterdir()
    file.write_bytes(b"short")
    with pytest.raises(LostDataError, match="cut short"):
        store.get(ref)
    file.unlink()
    with pytest.raises(LostDataError, match="every worker must reach"):
        store.get(ref)


def test_memory_spills_only_beyond_its_budget_and_leaves_no_name_on_disk(spilled, tmp_path):
    store, sizes = MemoryStore(False, (30_000, 30_000)), (3000, 3, 5001, 0, 777)
    refs = [store.put(first := numbers(sizes[0]))]
    assert store.get(refs[0]) is first and not spilled
    refs += [store.put(numbers(size)) for size in sizes[1:]]
    for ref, size in zip(refs, sizes, strict=True):
        assert np.array_equal(store.get(ref)["points"].values, numbers(size)["points"].values)
    assert len(spilled) == 1 and not list(tmp_path.iterdir())


@pytest.mark.parametrize("frees", [True, False])
def test_what_is_read_once_gives_its_memory_to_the_next(spilled, frees):
    store = MemoryStore(frees, (0, 30_000))
    for _ in range(5):
        ref = store.put(numbers(3000), once=True)
        assert len(store.get(ref)) == 3000
    assert len(spilled) == (0 if frees else 4)
    if frees:
        with pytest.raises(LostDataError, match="freed"):
            store.get(ref)


def test_a_join_that_spills_gives_the_same_pairs(spilled):
    metric, rows = METRICS["jaccard"], clumps("jaccard", [100, *[3] * 200], 1)
    settings = {"partitions": 16, "strategy": "paper"}
    found = run(joined(metric, Settings(**settings)), blocks_of(metric, rows, 300), shrink=20_000)
    assert spilled
    assert found["pairs"] == join(metric, rows, **settings)


def test_a_full_scratch_disk_is_named(spilled, monkeypatch, tmp_path):
    def full(*_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr(stores, "_write", full)
    with pytest.raises(OSError, match=f"cannot write scratch data in {tmp_path}: No space left on device; .* TMPDIR"):
        MemoryStore(True, (0, 0)).put(numbers(10_000))


def test_a_local_reference_gives_the_very_object_while_its_owner_lives():
    owner, value = set(), [1]
    ref = pickle.loads(pickle.dumps(LocalRef.to(value, owner)))
    assert ref.get() is value
    del owner
    with pytest.raises(RuntimeError, match="same process"):
        ref.get()


def test_only_a_jobs_own_pickles_are_loaded():
    pickles = SignedPickles()
    signed = pickles.dumps(("a", 1))
    assert pickles.loads(signed) == ("a", 1)
    for other in (SignedPickles().dumps(("a", 1)), signed.replace(b"\x8c\x01a", b"\x8c\x01b")):
        with pytest.raises(LostDataError, match="changed while the job ran"):
            pickles.loads(other)
