"""What shows only in a real process: imports, pipes, signals and workers elsewhere."""

import os
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import pytest

from beamjoin import cli, runner
from beamjoin.errors import InputError, LostDataError

BEAMJOIN = [sys.executable, "-m", "beamjoin"]


@pytest.fixture(autouse=True)
def temp(tmp_path, monkeypatch):
    """An empty TMPDIR beside the working directory."""
    for name in ("work", "temp"):
        (tmp_path / name).mkdir()
    monkeypatch.chdir(tmp_path / "work")
    monkeypatch.setenv("TMPDIR", str(tmp_path / "temp"))
    monkeypatch.setattr(tempfile, "tempdir", None)
    return tmp_path / "temp"


def test_help_imports_nothing_slow():
    done = subprocess.run([sys.executable, "-X", "importtime", *BEAMJOIN[1:], "join", "--help"], capture_output=True)
    assert done.returncode == 0 and b"--threshold" in done.stdout
    assert b"beamjoin.cli" in done.stderr
    assert not [name for name in (b"apache_beam", b"numpy", b"pyarrow") if name in done.stderr]


def test_a_closed_pipe_ends_quietly_and_beam_says_nothing(temp):
    Path("rows.txt").write_text("".join(f"same words\nrow {n}\n" for n in range(1000)))
    command = [*BEAMJOIN, "join", "rows.txt", "--threshold", "1", "--quiet"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        assert process.stdout.readline() == b"left_id,right_id,similarity\n"
        process.stdout.close()
        assert process.stderr.read() == b""
    assert process.returncode == 0 and not os.listdir(temp)


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_leaves_the_earlier_output_and_nothing_else(number, temp):
    Path("rows.txt").write_text("same words\n" * 20_000)
    Path("pairs.parquet").write_text("earlier")
    process = subprocess.Popen(
        [*BEAMJOIN, "join", "rows.txt", "--threshold", "1", "-o", "pairs.parquet"],
        stderr=subprocess.PIPE,
        # A shell's background job inherits an ignored SIGINT.
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )
    try:
        while len(os.listdir()) == 2 and process.poll() is None:
            time.sleep(0.02)
        process.send_signal(number)
        _, err = process.communicate(timeout=60)
    finally:
        process.kill()
    assert process.returncode == 1 and b"Traceback" not in err
    assert sorted(os.listdir()) == ["pairs.parquet", "rows.txt"] and not os.listdir(temp)
    assert Path("pairs.parquet").read_text() == "earlier"


def test_workers_in_another_process_send_back_the_result_and_the_stats(capfd, temp):
    Path("rows.txt").write_text("red\nblue\nred\n")
    assert cli.main(["dedup", "rows.txt", "--threshold", "1", "--direct_running_mode", "multi_processing"]) == 0
    out, err = capfd.readouterr()
    assert out.split()[1:] == ["red", "blue"] and "Kept 2 rows and removed 1" in err
    assert not [name for name in os.listdir(temp) if "beamjoin" in name]


@pytest.mark.parametrize("kind", [InputError, LostDataError])
def test_our_error_is_found_in_a_remote_traceback(kind, monkeypatch):
    def fail():
        raise RuntimeError(
            "Pipeline failed in state FAILED: java.lang.RuntimeException: Error received from SDK harness: Traceback\n"
            f'  File "read.py", line 1, in parse\nbeamjoin.errors.{kind.__name__}: a.csv, line 3: too few cells\n'
            f"beamjoin.errors.{kind.__name__}: a.csv, line 3: too few cells [while running 'Read/Parse']\n\tat org"
        )

    pipeline = runner.new_pipeline(["--direct_running_mode=multi_processing"])
    monkeypatch.setattr(pipeline, "run", fail)
    with pytest.raises(kind, match=r"^a\.csv, line 3: too few cells$"):
        runner.run(pipeline)


@pytest.mark.parametrize("flags", [[], ["--runner=DirectRunner"], ["--runner=direct"]])
def test_the_default_runner_is_the_one_that_downloads_nothing(flags):
    assert type(runner.new_pipeline(flags).runner).__name__ == "FnApiRunner"


def test_the_program_leaves_pandas_importable():
    Path("rows.txt").write_text("red\nred\n")
    script = """
import atexit, sys
from beamjoin import cli

def check():
    import pandas
    print("hidden:", [name for name, module in sys.modules.items() if module is None])

atexit.register(check)
sys.argv[1:] = ["join", "rows.txt", "--threshold=1", "--count"]
cli.console()
"""
    assert subprocess.run([sys.executable, "-c", script], capture_output=True).stdout == b"1\nhidden: []\n"


def test_a_function_replaces_nothing_in_beam():
    script = """
import sys, apache_beam
from apache_beam.runners.portability import fn_api_runner

def callables():
    modules = [module for name, module in list(sys.modules.items()) if name.startswith("apache_beam")]
    return {(m.__name__, name): value for m in modules for name, value in vars(m).items() if callable(value)}

before = callables()
import beamjoin

class Spy(beamjoin.L2):
    def is_empty(self, points):
        sys.during = callables()
        return super().is_empty(points)

beamjoin.join([[0.0], [1.0]], metric=Spy(1))
print([name for name, value in before.items() if sys.during[name] is not value])
"""
    assert subprocess.run([sys.executable, "-c", script], capture_output=True).stdout == b"[]\n"
