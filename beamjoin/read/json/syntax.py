"""The outline of JSON text, found without parsing it: how deep it nests, and where an array's elements end."""

from __future__ import annotations

import itertools
import re
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from beamjoin.errors import InputError
from beamjoin.read import text
from beamjoin.read.text import Head, Origin, TextBatch
from beamjoin.storage.access import File, FileRange
from beamjoin.values import limits

_QUOTE, _BACKSLASH, _COMMA = b'"\\,'
_STRIDE = 1 << 20
_LINE_BREAK = re.compile(rb"[\r\n][ \t\r\n]*")
_BEFORE_ELEMENT = re.compile(rb"\0[ \t\r\n]*")
WHITE_SPACE = b" \t\r\n"


@dataclass
class Scanner:
    """A scanner that follows strings and brackets through consecutive parts of JSON text."""

    depth: int = 0
    in_string: bool = False
    is_escaped: bool = False

    def scan(self, block: bytes) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The positions of the brackets outside strings, the depth after each, and the quotes that bound strings."""
        codes = np.frombuffer(block, np.uint8)
        quotes = np.flatnonzero(codes == _QUOTE)
        if self.is_escaped or b"\\" in block:
            slashes = np.flatnonzero(codes == _BACKSLASH)
            slashes = np.insert(slashes, 0, -1) if self.is_escaped else slashes
            # In a run of backslashes, every other one escapes the next character.
            run_starts = np.maximum.accumulate(np.where(np.diff(slashes, prepend=-3) > 1, slashes, -1))
            escaped = np.zeros(len(block) + 1, bool)
            escaped[slashes[(slashes - run_starts) % 2 == 0] + 1] = True
            quotes, self.is_escaped = quotes[~escaped[quotes]], bool(escaped[-1])
        quotes = np.insert(quotes, 0, -1) if self.in_string else quotes
        self.in_string = len(quotes) % 2 == 1

        folded = codes | 0x20  # Makes [ and ] into { and }.
        brackets = outside(np.flatnonzero((folded == ord("{")) | (folded == ord("}"))), quotes)
        depths = self.depth + np.cumsum(np.where(folded[brackets] == ord("{"), 1, -1))
        self.depth = int(depths[-1]) if len(depths) else self.depth
        return brackets, depths, quotes


def outside(positions: np.ndarray, quotes: np.ndarray) -> np.ndarray:
    return positions[np.searchsorted(quotes, positions) % 2 == 0]


def is_too_deep(data: bytes) -> bool:
    """Whether any of these lines of JSON nests past the limit. A string that is left open may hide that."""
    scanner = Scanner()
    starts = range(0, len(data), _STRIDE)
    return any(scanner.scan(data[start : start + _STRIDE])[1].max(initial=0) > limits.JSON_DEPTH for start in starts)


def has_too_many_values(line: bytes) -> bool:
    """Whether a line is past the limit. Parsed, each value takes many times the space of its text."""
    if line.count(b",") <= limits.JSON_VALUES:
        return False
    scanner, commas = Scanner(), 0
    for start in range(0, len(line), _STRIDE):
        block = line[start : start + _STRIDE]
        commas += len(outside(np.flatnonzero(np.frombuffer(block, np.uint8) == _COMMA), scanner.scan(block)[2]))
        if commas > limits.JSON_VALUES:
            return True
    return False


def array_text_batches(file: File, head: Head, size: int) -> Iterator[TextBatch]:
    """The elements of a file's one array. In each text batch a zero byte stands between them, where the comma was.

    A fault in the array's outline is never set aside, since nobody can tell where the next element begins.
    """
    origin, scanner = Origin(file), Scanner()
    held: list[bytes] = []
    lines = 0

    def refusal(cause: str, since_held: bytes | None = None) -> InputError:
        """Placed at the start of the element that is held, or after these further bytes."""
        before = b"".join([*held, since_held]) if since_held is not None else _leading_space(b"".join(held[:2]))
        return InputError(f"{file.shown}, line {lines + text.count_lines(before) + 1}: {cause}")

    blocks = text.read_blocks(FileRange(file), head, origin, size)
    for block in blocks:
        depth_before = scanner.depth
        brackets, depths, quotes = scanner.scan(block)
        closing = brackets[depths <= 0]
        stop = int(closing[0]) if len(closing) else len(block)
        codes = np.frombuffer(block, np.uint8, stop).copy()
        breaks = np.flatnonzero((codes == ord("\n")) | (codes == ord("\r")))
        if len(spoilt := breaks[np.searchsorted(quotes, breaks) % 2 == 1]):
            raise refusal("a string is not closed on its line", block[: spoilt[0]])

        commas = outside(np.flatnonzero(codes == _COMMA), quotes)
        commas = commas[np.insert(depths, 0, depth_before)[np.searchsorted(brackets, commas)] == 1]
        codes[codes == 0] = 1  # Just as invalid, but no separator.
        codes[commas] = 0
        if not depth_before and len(brackets):
            codes[brackets[0]] = ord(" ")
        if len(commas):
            data = b"".join([*held, codes[: commas[-1]].tobytes()])
            yield TextBatch(data, origin, lines, head.certain)
            lines += text.count_lines(data)
            held, codes = [], codes[commas[-1] + 1 :]
        held.append(codes.tobytes())

        if len(closing):
            rest = next((each for each in itertools.chain([block[stop + 1 :]], blocks) if each.strip()), b"")
            if rest or block[stop] != ord("]"):
                raise refusal("the JSON array ends here, before the file does; for JSON Lines pass --format jsonl", b"")
            yield TextBatch(b"".join(held), origin, lines, head.certain)
            return
        if scanner.depth > limits.JSON_DEPTH + 1:
            raise refusal(limits.TOO_DEEP)
        if sum(map(len, held)) > limits.ROW_BYTES:
            raise refusal(limits.ROW_TOO_LARGE)
    raise refusal("the file ends inside its JSON array")


def _leading_space(data: bytes) -> bytes:
    return data[: len(data) - len(data.lstrip())]


def elements_as_lines(data: bytes) -> tuple[bytes, np.ndarray]:
    """One of those text batches as JSON Lines, and the line of the text batch on which each element began."""
    if b"\n" not in data and b"\r" not in data:
        return data.replace(b"\0", b"\n") + b"\n", np.zeros(data.count(0) + 1, np.int64)
    begins = np.fromiter((match.end() for match in _BEFORE_ELEMENT.finditer(b"\0" + data)), np.int64) - 1
    lines = np.searchsorted(text.line_offsets(data + b" ")[0], begins, side="right") - 1
    return _LINE_BREAK.sub(b" ", data).replace(b"\0", b"\n") + b"\n", lines
