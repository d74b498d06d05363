"""What has been released keeps working. support/released has a file for each release, which is never changed."""

import ast
import functools
import importlib
import inspect
import json
from pathlib import Path

import numpy as np
import pytest

import beamjoin
from beamjoin import cli
from beamjoin.cli.arguments import parse

RELEASES = {
    path.stem: json.loads(path.read_text()) for path in sorted(Path(__file__).parent.glob("support/released/*"))
}
BY_PLACE = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")


def all_released(part):
    return {name for release in RELEASES.values() for name in release[part]}


def each_released(part):
    cases = [(commit, *item) for commit, release in RELEASES.items() for item in release[part].items()]
    return pytest.mark.parametrize(
        ("name", "released"), [pytest.param(*case[1:], id=" ".join(case[:2])) for case in cases]
    )


def test_every_released_name_is_exported_and_nothing_else_is():
    stub = ast.parse(Path(beamjoin.__file__).with_suffix(".pyi").read_text())
    assert set(beamjoin.__all__) == set(ast.literal_eval(stub.body[-1].value)) == all_released("names")
    assert all(getattr(beamjoin, name) for name in beamjoin.__all__)


def test_the_error_that_templates_catch():
    from beamjoin.errors import InputError

    assert InputError is beamjoin.InputError and issubclass(InputError, ValueError)


def parameters(called):
    """Its own, and the keywords that a class hands on to its base."""
    own = dict(inspect.signature(called).parameters)
    if inspect.isclass(called) and "options" in own:
        own |= {name: each for name, each in parameters(called.__base__).items() if name not in own}
    return own


@each_released("calls")
def test_a_released_call_binds_as_it_did(name, released):
    module, path = name.split(":")
    now = parameters(functools.reduce(getattr, path.split("."), importlib.import_module(module)))
    then = {parameter: (kind, default) for parameter, kind, *default in released}
    in_order = [parameter for parameter, (kind, _) in then.items() if kind in BY_PLACE]
    assert [each.name for each in now.values() if each.kind.name in BY_PLACE][: len(in_order)] == in_order
    for parameter, (kind, default) in then.items():
        if kind == "VAR_KEYWORD":
            assert kind in [each.kind.name for each in now.values()]
        elif default:
            assert [repr(now[parameter].default)] == default
    added = [each for each in now.values() if each.name not in then and not each.kind.name.startswith("VAR")]
    assert [each.name for each in added if each.default is each.empty] == []


@pytest.mark.parametrize("function", [beamjoin.join, beamjoin.cluster, beamjoin.dedup])
def test_the_functions_take_every_released_keyword(function):
    # Keywords are checked before the input, so only a known one gets as far as this error.
    with pytest.raises(beamjoin.InputError, match="does not exist"):
        function("no such file.csv", **dict.fromkeys(all_released("keywords")) | {"threshold": 0.5})


@pytest.mark.parametrize("transform", [beamjoin.SimilarityJoin, beamjoin.Cluster, beamjoin.Deduplicate])
def test_the_transforms_take_every_released_setting(transform):
    chosen = {"recall": 0.5, "partitions": 2, "strategy": "paper", "estimator": "counted", "seed": "3", "threads": 2}
    chosen |= {"audit": 5, "tile_bytes": 1 << 20, "tile_method": "scan"}
    assert sorted(chosen) == sorted(all_released("settings"))
    assert chosen.items() <= transform(beamjoin.Cosine(0.9), **chosen | {"seed": 3}).display_data().items()


@each_released("flags")
def test_every_released_flag_parses_with_each_of_its_values(name, released):
    for flag, shape in released.items():
        for value in shape.get("choices", ["1"]) if flag not in ("-h", "--help") else ():
            args = parse([name, "input", flag, *[value] * shape["value"]])
            assert (args.inputs, args.beam_flags) == (["input"], [])


@each_released("stats")
def test_the_released_columns_and_stats(name, released, tmp_path, monkeypatch):
    command, *flags = name.split()
    header = {"join": "left_id,right_id,similarity", "cluster": "id,cluster", "dedup": "text"}.get(command)
    monkeypatch.chdir(tmp_path)
    Path("rows.txt").write_text("a b\na b\nc\n")
    more = (
        [] if command == "plan" else ["--audit=2", "-o", "out.csv", *["--removed=removed.csv"] * (command == "dedup")]
    )
    assert cli.main([command, "rows.txt", "--threshold=1", "--stats=stats.json", *flags, *more]) == 0
    assert set(released) <= set(json.loads(Path("stats.json").read_text()))
    if header:
        assert Path("out.csv").read_text().splitlines()[0] == header
    if command == "dedup":
        assert Path("removed.csv").read_text().splitlines()[0] == "id,kept_id,similarity"


def test_a_metrics_prefilters_are_found_under_their_released_name():
    class Unfiltered(beamjoin.L2):
        def sieves(self, sample, seed):
            assert super().sieves(sample, seed)
            return []

    assert Unfiltered(1).prefilters(beamjoin.Points("vector", np.eye(3, dtype=np.float32)), 0) == []
