"""The commands and their options. Importing this loads neither NumPy nor Beam."""

from __future__ import annotations

import argparse
import difflib
from collections.abc import Sequence
from typing import Any, NoReturn

import beamjoin
from beamjoin.cli.flags import choosing, metric_spec, reading, running, writing
from beamjoin.errors import InputError
from beamjoin.startup import importing

_COMMANDS = {
    "join": ("LEFT [RIGHT]", "every near pair; one input means a self-join"),
    "cluster": ("INPUT", "id,cluster for every row: the connected components of the near pairs"),
    "dedup": ("INPUT", "the input without its near-duplicates"),
    "plan": ("LEFT [RIGHT]", "levels, expected pairs, shuffle and memory, from a sample and without joining"),
}
_EXAMPLES = """examples:
  beamjoin join articles.jsonl --column body --threshold 0.8
  beamjoin join ours.csv theirs.csv --column name --tokens chars:3 --threshold 0.7 -o matches.csv
  beamjoin dedup vectors.parquet --metric cosine --threshold 0.95 -o clean.parquet

`beamjoin COMMAND --help` lists a command's options."""
_ABOUT_INPUTS = "An input is a file, a glob or a folder, local or on any file system that Beam knows."
_ABOUT_BEAM = "Beam's own options, such as --runner, pass through. Whatever follows -- goes to Beam unchecked."


def parse(argv: Sequence[str]) -> argparse.Namespace:
    """A command's options, with its paths as ``inputs`` and Beam's options as ``beam_flags``."""
    argv = list(argv)
    end = argv.index("--") if "--" in argv else len(argv)
    parser, commands = parsers()
    # Inputs are picked from the leftovers, since argparse would take the value of an option of Beam's for one.
    args, rest = parser.parse_known_args(argv[:end])
    if args.command is None:
        raise InputError(f"name a command: {', '.join(_COMMANDS)}; see beamjoin --help")
    args.inputs, args.beam_flags = _split_leftovers(rest, args.command, commands)
    args.beam_flags += argv[end + 1 :]
    usage = _COMMANDS[args.command][0]
    if not 1 <= len(args.inputs) <= len(usage.split()):
        hint = "; for many files, give their folder or a glob in quotes" if args.inputs else ""
        raise InputError(f"{args.command} takes {usage}, but got {len(args.inputs)} inputs{hint}")
    return args


class _Parser(argparse.ArgumentParser):
    """An argument parser whose errors are InputErrors."""

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}; see {self.prog} --help")


class _PrintVersion(argparse.Action):
    """The action of --version. Unlike argparse's own, it looks the version up only when asked."""

    def __call__(self, parser: argparse.ArgumentParser, *_: Any, **__: Any) -> None:
        print(f"beamjoin {beamjoin.__version__}")
        parser.exit()


def parsers() -> tuple[argparse.ArgumentParser, dict[str, argparse.ArgumentParser]]:
    parser = _Parser(
        prog="beamjoin",
        description="Find every pair of similar records.",
        epilog=_EXAMPLES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    parser.add_argument("--version", action=_PrintVersion, nargs=0, help="show the version and exit")
    subparsers = parser.add_subparsers(dest="command", metavar="COMMAND", title="commands")
    commands: dict[str, argparse.ArgumentParser] = {}
    for name, (inputs, purpose) in _COMMANDS.items():
        commands[name] = command = subparsers.add_parser(
            name,
            prog=f"beamjoin {name}",
            help=purpose,
            usage=f"beamjoin {name} {inputs} (--threshold S | --radius R) [options]",
            description=f"Write {purpose}. {_ABOUT_INPUTS}",
            epilog=_ABOUT_BEAM,
            allow_abbrev=False,
        )
        for group in (metric_spec, choosing, reading, writing, running):
            group.add_to(command, name)
    return parser, commands


def _split_leftovers(
    words: list[str], command: str, commands: dict[str, argparse.ArgumentParser]
) -> tuple[list[str], list[str]]:
    """Tell inputs from Beam's options, and refuse any other option."""
    inputs, flags = [], []
    remaining = iter(words)
    for word in remaining:
        if word == "-" or not word.startswith("-"):
            inputs.append(word)
            continue
        name, equals, _ = word.partition("=")
        owners = [other for other, parser in commands.items() if name in _option_names(parser)]
        if owners:
            raise InputError(f"{name} is an option of {' and '.join(owners)}, not of {command}")
        with importing():
            from beamjoin.runner import known_flags
        takes_value = known_flags()
        if name not in takes_value:
            close = difflib.get_close_matches(name, [*_option_names(commands[command]), *takes_value], n=1, cutoff=0.7)
            hint = f"did you mean {close[0]}?" if close else f"see beamjoin {command} --help"
            raise InputError(f"there is no option {name}; {hint}")
        if takes_value[name] and not equals:
            value = next(remaining, None)
            if value is None:
                raise InputError(f"{name} needs a value")
            word = f"{name}={value}"
        flags.append(word)
    return inputs, flags


def _option_names(parser: argparse.ArgumentParser) -> list[str]:
    return [name for action in parser._actions for name in action.option_strings]
