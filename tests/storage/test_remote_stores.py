"""Listing, reading and writing on S3 and HDFS, with the real clients."""

import gzip
import io
import itertools
import json
import os
import random
import subprocess
import sys
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import servers
from apache_beam.io.filesystems import FileSystems
from apache_beam.options.pipeline_options import PipelineOptions
from writing import commit, stage

from beamjoin.cli import main
from beamjoin.errors import InputError
from beamjoin.storage import access, locations
from beamjoin.write.target import Target, check_target

_buckets = itertools.count()
FILES = [
    *("a.jsonl", "a[1].jsonl", "a1.jsonl", "b.csv", "_SUCCESS", ".hidden.jsonl", "empty.jsonl", "sub.jsonl"),
    *("sub/c.jsonl", "sub/deep/d.jsonl", "sub/.git/e.jsonl", "_temporary/f.jsonl", "year=2024/g h.jsonl"),
    *("[old]/i.jsonl", "sub2/é+.jsonl"),
]
NAMES = [
    *("", "/", "/sub", "/sub/", "/year=2024", "/[old]", "/a[1].jsonl", "/a[12].jsonl", "/empty.jsonl", "/a?.jsonl"),
    *(
        "/*",
        "/*.jsonl",
        "/**",
        "/**/*.jsonl",
        "/**/**/d*",
        "/*/*.jsonl",
        "/sub*/**/*",
        "/s**.jsonl",
        "/.*",
        "/sub?c.jsonl",
    ),
    *("/**/.git/*", "/*/", "/missing", "/missing/*", "/su", "/a.jsonl/*"),
]


@pytest.fixture(scope="module")
def moto():
    s3 = servers.S3()
    with servers.serving(s3.server), pytest.MonkeyPatch.context() as patch:
        patch.delenv("AWS_PROFILE", raising=False)
        for name, value in s3.environment.items():
            patch.setenv(name, value)
        s3.client = servers.needs("boto3").client("s3")
        yield s3


@pytest.fixture
def s3(moto, monkeypatch):
    monkeypatch.setattr(FileSystems, "_pipeline_options", PipelineOptions([]))
    moto.bucket = f"bucket{next(_buckets)}"
    moto.root, moto.flags = f"s3://{moto.bucket}", []
    moto.client.create_bucket(Bucket=moto.bucket)
    return moto


@pytest.fixture
def hdfs(tmp_path, monkeypatch):
    server = servers.hdfs_over(tmp_path / "hdfs")
    (server.root / "top").mkdir(parents=True)
    with servers.serving(server) as port:
        flags = ["--hdfs_host=127.0.0.1", f"--hdfs_port={port}", "--hdfs_user=someone"]
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        monkeypatch.setattr(FileSystems, "_pipeline_options", PipelineOptions(flags))
        yield type("Hdfs", (), {"root": "hdfs://top", "flags": flags})


@pytest.fixture(params=["s3", "hdfs"])
def remote(request):
    return request.getfixturevalue(request.param)


def put(path, content):
    with locations.create(path) as file:
        file.write(content)


def texts(count, words=30):
    """Rows 2n and 2n + 1 are near each other, and nothing else is."""
    return [" ".join(f"w{n // 2}x{word}" for word in range(words + n % 2)) for n in range(count)]


def lines(rows):
    return "".join(json.dumps({"text": text}) + "\n" for text in rows).encode()


def test_a_folder_or_a_glob_names_the_same_files_as_on_this_machine(remote, tmp_path):
    def listed(root, name):
        try:
            return [(file.name, file.size) for file in access.list_files(root + name, root + name, False)]
        except InputError as error:
            return str(error).replace(root, "")

    here, there = f"{tmp_path}/in", f"{remote.root}/in"
    for root, name in itertools.product((here, there), FILES):
        put(f"{root}/{name}", b"" if name in ("empty.jsonl", "_SUCCESS") else name.encode())
    if there.startswith("s3"):
        for marker in ("in/sub/", "in/year=2024", "in/sub2_$folder$"):
            put(f"{remote.root}/{marker}", b"")
    assert {name: listed(there, name) for name in NAMES} == {name: listed(here, name) for name in NAMES}
    assert len(listed(there, "")) == len(FILES) - 4
    assert ("a.jsonl", 7) in listed(there, "/**/*.jsonl")


def test_the_operations_of_a_scratch_folder(remote):
    folder = f"{remote.root}/.beamjoin-1"
    for name, content in {"a": b"old", "empty": b"", "inner/b": b"b", "../.beamjoin-10/c": b"c"}.items():
        put(f"{folder}/{name}".replace(".beamjoin-1/../", ""), content)
    put(f"{folder}/a", b"0123456789")
    assert locations.sizes_in(folder) == {"a": 10, "empty": 0}
    assert [locations.read_range(f"{folder}/a", *file_range) for file_range in ((2, 5), (8, 20), (4, 4), (10, 12))] == [
        b"234",
        b"89",
        b"",
        b"",
    ]
    with pytest.raises(OSError):
        locations.read(f"{folder}/missing")
    locations.delete_staging(folder)
    assert locations.files_below(remote.root) == {".beamjoin-10/c"}


@pytest.mark.parametrize("name", ["out.parquet", "out.csv/"])
def test_an_output_replaces_the_earlier_one(remote, name):
    for first in (7, 1):
        check_target(f"{remote.root}/{name}", [])
        target = Target(f"{remote.root}/{name}", pa.schema({"n": pa.int64()}))
        commit(target, [stage(target, n, pa.table({"n": [n]})) for n in (first + 1, first)])
    written = [locations.read(f"{remote.root}/{name}") for name in sorted(locations.files_below(remote.root))]
    if name.endswith("/"):
        assert written == [b"n\n1\n", b"n\n2\n"]
    else:
        assert [pq.read_table(io.BytesIO(data))["n"].to_pylist() for data in written] == [[1, 2]]


def test_a_large_upload_appears_whole_or_not_at_all(s3, monkeypatch):
    monkeypatch.setattr("beamjoin.storage.s3._UPLOAD_BYTES", 5 << 20)
    data = random.Random(0).randbytes(5 << 20)
    with pytest.raises(KeyboardInterrupt), locations.create(f"{s3.root}/a") as file:
        file.write(data)
        raise KeyboardInterrupt
    assert not locations.exists(f"{s3.root}/a")
    assert "Uploads" not in s3.client.list_multipart_uploads(Bucket=s3.bucket)
    with locations.create(f"{s3.root}/a") as file:
        file.write(data)
        file.write(b"end")
    s3.requests.clear()
    assert locations.read_range(f"{s3.root}/a", len(data) - 2, len(data) + 1) == data[-2:] + b"e"
    assert s3.requests == [("GET", f"/{s3.bucket}/a", 3)]


def test_dedup_of_many_files_makes_one_client_and_may_have_no_bad_row(s3, monkeypatch):
    rows = texts(80)
    for n in range(40):
        put(f"{s3.root}/in/{n:02}.jsonl", lines(rows[2 * n : 2 * n + 2]))
    session, clients = sys.modules["boto3"].session.Session, []
    make = session.client
    monkeypatch.setattr(session, "client", lambda *given, **named: clients.append(1) or make(*given, **named))
    s3.requests.clear()
    outputs = ["-o", f"{s3.root}/clean.jsonl", "--bad-rows", f"{s3.root}/bad.jsonl"]
    assert main(["dedup", f"{s3.root}/in", "--threshold=0.8", "--recall=1", "-q", *outputs]) == 0
    assert len(clients) == 1
    assert len(s3.fetched(f"/{s3.bucket}/in/")) == 40
    assert (locations.read(outputs[1]), locations.read(outputs[3])) == (lines(rows[::2]), b"")
    assert {name for name in locations.files_below(s3.root) if not name.startswith("in/")} == {
        "clean.jsonl",
        "bad.jsonl",
    }


def parquet_with_a_large_unused_column(rows):
    noise, sink = random.Random(1), io.BytesIO()
    table = pa.table({"text": rows, "image": [noise.randbytes(8000) for _ in rows]})
    pq.write_table(table, sink, row_group_size=len(rows) // 4)
    group = pq.read_metadata(io.BytesIO(sink.getvalue())).row_group
    return sink.getvalue(), sum(group(n).column(0).total_compressed_size for n in range(4))


def saved(rows):
    sink = io.BytesIO()
    np.save(sink, np.random.default_rng(0).normal(size=(len(rows) // 2, 256)).repeat(2, axis=0))
    return sink.getvalue()


@pytest.mark.parametrize("name", ["a.jsonl", "a.jsonl.gz", "a.csv", "a.npy", "a.parquet"])
def test_a_join_fetches_what_it_needs_about_once(s3, monkeypatch, capsys, name):
    # As for a large input, the cache cannot hold the file, and there are several splits.
    monkeypatch.setattr("beamjoin.storage.ranges._CACHE_BYTES", 2 << 20)
    monkeypatch.setattr("beamjoin.read.splits.SPLIT_BYTES", 1 << 20)
    rows = texts(2000, words=200)
    if name == "a.parquet":
        content, needed = parquet_with_a_large_unused_column(rows)
    else:
        makers = {"a.csv": lambda rows: "\n".join(["text", *rows]).encode(), "a.npy": saved}
        content = makers.get(name, lines)(rows)
        content = gzip.compress(content, 1) if name.endswith(".gz") else content
        needed = len(content)
    put(f"{s3.root}/{name}", content)
    options = ["--threshold=0.99", "--count", "-q", "--column=value" if name == "a.npy" else "--column=text"]
    assert main(["join", f"{s3.root}/{name}", *options, "--recall=1"]) == 0
    assert capsys.readouterr().out == "1000\n"
    fetched = s3.fetched(f"/{s3.bucket}/{name}")
    assert needed <= sum(fetched) <= 1.1 * needed + 400_000
    assert len(fetched) <= 25


@pytest.mark.parametrize("output", ["s3://missing/pairs.csv", "s3://missing/pairs/"])
def test_a_missing_bucket_is_refused_before_the_join(s3, tmp_path, capsys, monkeypatch, output):
    monkeypatch.setattr("beamjoin.runner.run", lambda *_: pytest.fail("the join was started"))
    (tmp_path / "a.jsonl").write_bytes(lines(texts(2)))
    assert main(["join", str(tmp_path / "a.jsonl"), "--threshold=0.8", "-o", output]) == 2
    assert f"cannot write {output}: An error occurred (NoSuchBucket)" in capsys.readouterr().err
    assert main(["join", "s3://missing/in/", "--threshold=0.8"]) == 2
    assert "NoSuchBucket" in capsys.readouterr().err


def test_a_missing_option_of_hdfs_is_named(capsys):
    servers.needs("hdfs")
    assert main(["join", "hdfs://in/", "--threshold=0.8"]) == 2
    assert "pass --hdfs_host" in capsys.readouterr().err


def test_dedup_keeps_the_layout_of_folders_on_hdfs(hdfs, tmp_path):
    rows = texts(4)
    put("hdfs://top/in/year=2024/a.jsonl", lines(rows[:3]))
    put("hdfs://top/in/year=2025/m=1/b.jsonl", lines(rows[3:]))
    options = ["--column=text", "--threshold=0.8", "--recall=1", "--keep-layout", "-q", *hdfs.flags]
    assert main(["dedup", "hdfs://top/in", "-o", "hdfs://top/out/", *options]) == 0
    out = tmp_path / "hdfs/top/out"
    written = {str(path.relative_to(out)): path.read_bytes() for path in out.rglob("*") if path.is_file()}
    assert written == {"year=2024/a.jsonl": lines(rows[::2]), "year=2025/m=1/b.jsonl": b""}


def test_workers_in_other_processes_share_a_scratch_folder_on_s3(s3):
    rows = texts(2000)
    put(f"{s3.root}/in/a.jsonl", lines(rows[:1001]))
    put(f"{s3.root}/in/b.jsonl", lines(rows[1001:]))
    beam = ["--direct_running_mode=multi_processing", "--direct_num_workers=2", f"--temp_location={s3.root}/temp"]
    command = ["dedup", f"{s3.root}/in/", "--threshold=0.8", "--recall=1", "-o", f"{s3.root}/out/", *beam]
    environment = os.environ | {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
    done = subprocess.run([sys.executable, "-m", "beamjoin", *command], capture_output=True, text=True, env=environment)
    assert done.returncode == 0, done.stderr
    left = sorted(locations.files_below(s3.root) - {"in/a.jsonl", "in/b.jsonl"})
    assert all(name.startswith("out/part-") for name in left)
    assert b"".join(locations.read(f"{s3.root}/{name}") for name in left) == lines(rows[::2])
    assert sum(s3.fetched(f"/{s3.bucket}/temp/.beamjoin-")) > 100_000
