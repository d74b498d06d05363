"""An output appears whole or not at all, and takes nothing else with it."""

import errno
import os
import signal
import stat
import subprocess
import sys
import textwrap
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pyarrow as pa
import pytest
from writing import commit, stage

from beamjoin.errors import InputError, LostDataError
from beamjoin.storage import locations
from beamjoin.write.commit import write_text
from beamjoin.write.target import Target, check_distinct, check_target, discard

SCHEMA = pa.schema({"n": pa.int64()})
PRELUDE = """
import os, signal, sys
import pyarrow as pa
from beamjoin.storage import locations
from beamjoin.write.target import Target
from beamjoin.exchange.status import Status
from beamjoin.write import commit as committing
from beamjoin.write.staging import Stager
table = pa.table({"n": range(100_000)})
target = Target(sys.argv[1], table.schema)
stager = Stager(target)
parts = [*stager.add(1, table), *stager.add(0, table), *stager.finish()]
commit = lambda *staged: committing.commit(*staged, Status())
"""


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def staged(path, *runs):
    target = Target(path, SCHEMA)
    return target, [stage(target, order, pa.table({"n": run})) for order, run in enumerate(runs)]


def write(path, *runs):
    return commit(*staged(path, *runs))


def everything():
    return {str(path): path.is_file() and path.read_bytes() for path in Path().rglob("*")}


def shards(folder):
    return [path.read_text() for path in sorted(Path(folder).glob("part-*-of-*"))]


def program(ending, path):
    return [sys.executable, "-c", PRELUDE + textwrap.dedent(ending), path]


def test_a_file_is_replaced_and_keeps_its_permissions():
    write("out.csv", [1])
    os.chmod("out.csv", 0o640)
    write("out.csv", [2], [3])
    assert everything() == {"out.csv": b"n\n2\n3\n"}
    assert stat.S_IMODE(os.stat("out.csv").st_mode) == 0o640


def test_a_link_is_written_through():
    os.symlink("elsewhere/real.csv", "out.csv")
    write("out.csv", [1])
    assert os.path.islink("out.csv")
    assert Path("elsewhere/real.csv").read_text() == "n\n1\n"


@pytest.mark.parametrize("can_exchange", [True, False])
def test_shards_replace_all_earlier_shards(monkeypatch, can_exchange):
    if not can_exchange:
        monkeypatch.setattr(locations, "exchange", lambda one, other: False)
    write("out/", [1], [2], [3])
    write("out/", [4], [5])
    assert shards("out") == ["n\n4\n", "n\n5\n"]
    assert len(everything()) == 3


@pytest.mark.parametrize("folder", ["out/", "./"])
def test_other_files_in_the_folder_stay(folder):
    write(folder, [1], [2])
    others = [Path(folder, name) for name in ("notes.txt", "part-00000.csv", ".hidden", "inner/part")]
    for path in others:
        path.parent.mkdir(exist_ok=True)
        path.write_text("mine")
    write(folder, [3])
    assert shards(folder) == ["n\n3\n"]
    assert [path.read_text() for path in others] == ["mine"] * 4
    assert len(os.listdir(folder)) == 5


@pytest.mark.parametrize("path", ["out.csv", "out.parquet", "out/"])
def test_parts_of_a_failed_attempt_are_left_out_and_a_commit_may_be_repeated(path):
    target, (_abandoned, *parts) = staged(path, [1, 2], [1, 2], [3])
    assert commit(target, parts, 3) == 3
    once = everything()
    assert commit(target, parts, 3) == 3
    assert everything() == once
    assert not any(".beamjoin" in name for name in once)


@pytest.mark.parametrize("path", ["out.csv", "out/"])
@pytest.mark.parametrize("fault", ["part not passed on", "part not visible"])
def test_a_lost_part_fails_the_run(path, fault):
    write(path, [0])
    os.utime(path, (0, 0))
    before = everything()
    target, parts = staged(path, [1], [2])
    if fault == "part not passed on":
        parts.pop()
    else:
        os.remove(parts[1].path)
    with pytest.raises(LostDataError):
        commit(target, parts, 2)
    discard(target)
    assert everything() == before


@pytest.mark.parametrize("keep_bytes", [0, 3, -1])
def test_a_part_cut_short_fails_the_run(keep_bytes):
    target, (part,) = staged("out.csv", [1, 2, 3])
    Path(part.path).write_bytes(Path(part.path).read_bytes()[:keep_bytes])
    with pytest.raises(LostDataError):
        commit(target, [part])
    assert not os.path.exists("out.csv")


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="needs /dev/full")
@pytest.mark.parametrize("path", ["out.csv", "out.parquet", "out/", "out.json"])
def test_a_full_disk_names_the_output_and_leaves_the_earlier_one(monkeypatch, path):
    write(path, [0])
    before = everything()
    target, parts = staged(path, range(10_000), [1])
    monkeypatch.setattr(os, "copy_file_range", lambda *_: os.write(os.open("/dev/full", os.O_WRONLY), b"x"), False)
    monkeypatch.setattr(locations, "create", lambda path: open("/dev/full", "wb"))  # noqa: SIM115
    with pytest.raises(OSError, match=f"cannot write {path}: No space left") as failure:
        if path == "out.json":
            write_text(path, target.location, "{}")
        elif path == "out/":
            stage(target, 1, pa.table({"n": [1]}))
        else:
            commit(target, parts)
    assert failure.value.errno == errno.ENOSPC
    discard(target)
    assert everything() == before


def test_an_interrupt_in_mid_file_leaves_the_earlier_one():
    write("out.csv", [0])
    target, parts = staged("out.csv", [1], [2])

    def interrupt(phase, amount, total):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        commit(target, parts, listener=interrupt)
    discard(target)
    assert everything() == {"out.csv": b"n\n0\n"}


@pytest.mark.parametrize("renames", range(1, 5))
def test_an_interrupt_among_the_shards_takes_them_back(monkeypatch, renames):
    write("out/", [0])
    Path("out/notes.txt").write_text("so the folder cannot be swapped")
    before = everything()
    target, parts = staged("out/", [1], [2])
    rename, done = os.rename, []

    def rename_then_interrupt(source, destination):
        rename(source, destination)
        done.append(source)
        if len(done) == renames:
            raise KeyboardInterrupt

    monkeypatch.setattr(os, "rename", rename_then_interrupt)
    with pytest.raises(KeyboardInterrupt):
        commit(target, parts)
    discard(target)
    assert everything() == before


@pytest.mark.parametrize("path", ["out.csv", "out/"])
def test_a_killed_process_leaves_the_earlier_output(path):
    write(path, [0])
    before = everything()
    ending = """
        os.replace = locations.exchange = lambda *paths: os.kill(os.getpid(), signal.SIGKILL)
        commit(target, parts)
    """
    assert subprocess.run(program(ending, path)).returncode == -signal.SIGKILL
    assert {name: data for name, data in everything().items() if not name.startswith(".beamjoin-")} == before


def test_a_closed_pipe_ends_quietly(tmp_path):
    environment = {**os.environ, "TMPDIR": str(tmp_path)}
    command = program("commit(target, parts)", "-")
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, env=environment) as process:
        assert process.stdout.readline() == b"n\n"
        process.stdout.close()
        assert process.stderr.read() == b""
    assert process.returncode == 0
    assert everything() == {}


def test_a_descriptor_is_added_to_and_not_replaced():
    with open("log", "a") as log:
        log.write("earlier\n")
        log.flush()
        os.symlink(f"/dev/fd/{log.fileno()}", "out.csv")
        write("out.csv", [1])
    assert Path("log").read_text() == "earlier\nn\n1\n"


@pytest.mark.parametrize("path", [None, "-", "/dev/stdout"])
def test_standard_output_gets_csv(capsys, path):
    check_target(path, [])
    write(path, [1], [2])
    assert capsys.readouterr().out == "n\n1\n2\n"


def test_a_fifo_stays_a_fifo():
    os.mkfifo("out.jsonl")
    with ThreadPoolExecutor() as pool:
        received = pool.submit(Path("out.jsonl").read_text)
        write("out.jsonl", [1])
    assert received.result() == '{"n":1}\n'
    assert Path("out.jsonl").is_fifo()


def test_a_device_is_a_stream():
    check_target(os.devnull, [os.devnull])
    check_distinct([os.devnull, os.devnull])
    assert Target(os.devnull, SCHEMA).is_stream


@pytest.fixture
def inputs():
    write("data/a.csv", [1])
    write("shards/", [1])
    os.symlink("data/a.csv", "soft.csv")
    os.link("data/a.csv", "hard.csv")
    os.symlink("data", "door")


@pytest.mark.parametrize(
    ("output", "source", "message"),
    [
        ("data/a.csv", "data/a.csv", "would overwrite the input"),
        ("./door/../data/a.csv", "data/a.csv", "would overwrite the input"),
        ("soft.csv", "data/a.csv", "would overwrite the input"),
        ("data/a.csv", "soft.csv", "would overwrite the input"),
        ("hard.csv", "data/a.csv", "would overwrite the input"),
        ("data/new/b.csv", "data", "part of the input"),
        ("door/b.csv", "data/", "part of the input"),
        ("data/b.csv", "door/*.csv", "part of the input"),
        ("data/x/y/b.csv", "data/**/*.csv", "part of the input"),
        ("data/", "data/*.csv", "part of the input"),
        ("shards/", "shards", "part of the input"),
        ("data", "other.csv", "it is a folder"),
        ("hard.csv/", "other.csv", "it is a file"),
        ("hard.csv/b.csv", "other.csv", "is not a folder"),
        ("", "other.csv", "needs a name"),
        ("nowhere://bucket/b.csv", "other.csv", "no file system for nowhere://"),
        ("nowhere://bucket/*.csv", "other.csv", "out of its name"),
    ],
)
def test_a_harmful_or_impossible_output_is_refused(inputs, output, source, message):
    with pytest.raises(InputError, match=message):
        check_target(output, [source])


def test_a_shard_that_is_an_input_is_not_deleted(inputs):
    with pytest.raises(InputError, match="would overwrite the input"):
        check_target("shards/", [str(path) for path in Path("shards").iterdir()])


@pytest.mark.parametrize(
    ("output", "source"),
    [
        ("data/b.csv", "data/a.csv"),
        ("data/", "data/a.csv"),
        ("data.csv", "data"),
        ("data/b.parquet", "data/*.csv"),
        ("data/inner/b.csv", "data/*.csv"),
    ],
)
def test_an_output_beside_the_input_is_written(inputs, output, source):
    check_target(output, [source])
    assert write(output, [2]) == 1
    assert Path("data/a.csv").read_text() == "n\n1\n"


def test_standard_output_may_not_be_an_input(inputs, monkeypatch):
    with open("data/a.csv", "a") as appended, monkeypatch.context() as patch:
        patch.setattr(sys, "stdout", appended)
        with pytest.raises(InputError, match="would overwrite the input"):
            check_target(None, ["data/a.csv"])


def test_two_outputs_need_two_names(inputs):
    with pytest.raises(InputError, match="two outputs"):
        check_distinct(["soft.csv", None, "door/a.csv"])
