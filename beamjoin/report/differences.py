"""Two values side by side, with what only one of them has marked."""

from __future__ import annotations

import difflib
import itertools
import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pyarrow as pa
from markupsafe import Markup

from beamjoin.core.points import Kind
from beamjoin.report import drawings
from beamjoin.report.markup import clip, template
from beamjoin.values.cells import parse_cell
from beamjoin.values.convert import texts, to_points

if TYPE_CHECKING:
    from beamjoin.metrics import Metric

# Scripts without spaces: Thai and Lao, Myanmar, Khmer, the kana and Han.
_UNSPACED = r"\u0e00-\u0eff\u1000-\u109f\u1780-\u17ff\u3040-\u30ff\u3400-\u9fff"
_SEPARATORS = r"\s\x00-/:-@\[-`{-\x7f\u2000-\u206f\u3000-\u3003"
_WORD = re.compile(f"[{_UNSPACED}]|[^{_UNSPACED}{_SEPARATORS}]+")
_LETTER = re.compile(f"[^{_SEPARATORS}][\u0300-\u036f]*")
_SIGN = "|[^\\s]"
_ACCENTS = dict.fromkeys(range(0x300, 0x370)) | str.maketrans("øłđ", "old")

_MOST_CARRIED = 200_000
_SHORT_TEXT = 120
_SURE_LETTERS = 3
_MOST_ALIGNED = 3000
_CONTEXT = 90
_MOST_CHARACTERS = 1200
_MOST_CHIPS = 40


@dataclass(frozen=True, eq=False)
class Shown:
    """A row's value: a string for text, a list of strings for a set, and else an array.

    A sparse row is its entries, as in ``Points``, with the largest first.

    ``whole`` is false if the value was too long, and this is only its start.
    """

    kind: Kind
    value: Any
    whole: bool = True


def shown_value(row: pa.Array, kind: Kind, metric: Metric) -> Shown:
    """The value of an array of one row, read as the join read it, and cut to a bounded size."""
    value: Any
    if kind == "text":
        value = texts(row, {})[0].as_py()
    elif kind == "set":
        value = row[0].as_py()
        tokens: Any = parse_cell(value, kind) if isinstance(value, str) else value
        value = [token if isinstance(token, bytes) else str(token) for token in tokens if token is not None]
    elif kind == "sparse":
        entries = to_points(row, kind, metric).points.values
        value = entries[np.argsort(-np.abs(entries[:, 1].view(np.float64)), kind="stable")]
    else:
        points = to_points(row, kind, metric).points
        value = points.values if kind == "curve" else points.values[0]
        value = value if kind == "bits" else value.astype(np.float64)
    return Shown(kind, value[:_MOST_CARRIED], len(value) <= _MOST_CARRIED)


class Excerpt(NamedTuple):
    """A part of a text. Of a long one, so many characters between its head and its tail are skipped."""

    is_marked: bool
    head: str
    skipped: int = 0
    tail: str = ""


def _macros() -> Any:
    return template("sides.html").module


def side_by_side(
    left: Shown,
    right: Shown,
    tokens: str = "",
    unit_length: bool = False,
    ignore_accents: bool = False,
    keep_punctuation: bool = False,
) -> tuple[Markup, Markup]:
    """The HTML for each value. ``unit_length`` says that only directions count; the rest is how text was cut."""
    if left.kind == right.kind == "text" and tokens != "split":
        longest = _MOST_ALIGNED if tokens == "chars:1" else _SHORT_TEXT
        unit = _LETTER if tokens.startswith("chars") and max(len(left.value), len(right.value)) <= longest else _WORD
        # Fewer letters than make a token are shared only by chance.
        least = min(int(tokens.partition(":")[2]), _SURE_LETTERS) if unit is _LETTER else 1
        unit = re.compile(unit.pattern + _SIGN * keep_punctuation)
        sides = _texts(left.value, right.value, unit, ignore_accents, least)
    else:
        sides = _one_side(left, right, unit_length), _one_side(right, left, unit_length)
    cut = _macros().cut_short()
    return sides[0] + cut * (not left.whole), sides[1] + cut * (not right.whole)


def _one_side(own: Shown, other: Shown, unit_length: bool) -> Markup:
    if "sparse" in (own.kind, other.kind):
        return _sparse(_entries(own), _entries(other))
    if own.kind == "vector":
        return _vector(own.value, other.value, unit_length)
    if own.kind == "curve":
        return _macros().curve(len(own.value), drawings.track(own.value, other.value))
    return _set(_members(own), set(_members(other)), "set bit" if own.kind == "bits" else "token")


def _members(shown: Shown) -> list[str]:
    if shown.kind == "bits":
        return [str(position) for position in np.flatnonzero(np.unpackbits(shown.value))]
    return list(dict.fromkeys(shown.value.split() if shown.kind == "text" else shown.value))


def _set(members: list[str], others: set[str], noun: str) -> Markup:
    marked = sorted(((member, member not in others) for member in members), key=lambda chip: not chip[1])
    shown = [(clip(member, 40), is_own) for member, is_own in marked[:_MOST_CHIPS]]
    return _macros().chips(shown, len(members), len(others.intersection(members)), noun)


def _entries(shown: Shown) -> dict[int, float]:
    """The columns that are not zero, with the largest first."""
    if shown.kind == "sparse":
        return dict(zip(shown.value[:, 0].tolist(), shown.value[:, 1].view(np.float64).tolist(), strict=True))
    order = np.argsort(-np.abs(shown.value), kind="stable")[: np.count_nonzero(shown.value)]
    return dict(zip(order.tolist(), shown.value[order].tolist(), strict=True))


def _sparse(own: dict[int, float], other: dict[int, float]) -> Markup:
    largest = itertools.islice(own.items(), _MOST_CHIPS)
    shown = [(f"{column}: {value:.4g}", column not in other) for column, value in largest]
    return _macros().chips(shown, len(own), len(own.keys() & other.keys()), "column")


def _vector(own: np.ndarray, other: np.ndarray, unit_length: bool) -> Markup:
    # Dividing first keeps the squares of huge values finite.
    peaks = [float(np.abs(vector).max()) or 1 for vector in (own, other)]
    lengths = [peak * float(np.linalg.norm(vector / peak)) for vector, peak in zip((own, other), peaks, strict=True)]
    units = [length or 1 for length in lengths] if unit_length else [max(peaks)] * 2
    if len(own) <= 8:
        return _macros().vector(len(own), lengths[0], numbers=list(zip(own, own != other, strict=True)))
    return _macros().vector(len(own), lengths[0], profile=drawings.profile(own / units[0], other / units[1]))


def _texts(left: str, right: str, unit: re.Pattern[str], ignore_accents: bool, least: int) -> tuple[Markup, Markup]:
    """Align the words or letters, ignoring what the join ignores, and runs of fewer than ``least`` between marks."""

    def key(text: str) -> str:
        folded = unicodedata.normalize("NFKD", text).casefold()
        return folded.translate(_ACCENTS) if ignore_accents else folded

    found = [list(unit.finditer(text)) for text in (left, right)]
    keys = [[key(match[0]) for match in matches] for matches in found]
    sides = []
    for text, matches, (runs, aligned) in zip((left, right), found, _unmatched(*keys), strict=True):
        starts = [match.start() for match in matches] + [len(text)]
        for at in range(len(runs) - 1, 0, -1):
            if runs[at][0] - runs[at - 1][1] < least:
                runs[at - 1 : at + 1] = [(runs[at - 1][0], runs[at][1])]
        # An empty span is where the other side has something more: the text around it stays in view.
        spans = [(starts[start], matches[stop - 1].end() if start < stop else starts[start]) for start, stop in runs]
        sides.append(_macros().text(*_marked(text, spans, starts[aligned])))
    return sides[0], sides[1]


def _unmatched(left: list[str], right: list[str]) -> list[tuple[list[tuple[int, int]], int]]:
    """For each side, the runs that the other lacks, and how far it was aligned: the cost is at least quadratic."""
    start = _common_length(left, right)
    end = _common_length(left[start:][::-1], right[start:][::-1])
    middles = [side[start : len(side) - end] for side in (left, right)]
    skips = [_skip_to(own, other) for own, other in (middles, middles[::-1])]
    windows = [middle[skip : skip + _MOST_ALIGNED] for middle, skip in zip(middles, skips, strict=True)]
    matcher = difflib.SequenceMatcher(None, windows[0], windows[1], autojunk=min(map(len, windows)) > 500)
    edits: list[Any] = matcher.get_opcodes()
    is_whole = all(len(middle) <= skip + _MOST_ALIGNED for middle, skip in zip(middles, skips, strict=True))
    # The last difference may only be where both windows end.
    if min(map(len, windows)) == _MOST_ALIGNED and len(edits) > 1 and edits[-1][0] != "equal" and not is_whole:
        edits.pop()
    sides = []
    for side, skip, at in zip((left, right), skips, (1, 3), strict=True):
        first, spans = start + skip, [(edit[at], edit[at + 1]) for edit in edits if edit[0] != "equal"]
        runs = [(start, first)] * bool(skip) + [(first + begin, first + stop) for begin, stop in spans]
        sides.append((runs, len(side) if is_whole else first + edits[-1][at + 1]))
    return sides


def _skip_to(long: list[str], short: list[str]) -> int:
    """Where to start aligning a long text, so as not to miss a short one that is quoted in it."""
    if len(long) <= _MOST_ALIGNED or 2 * len(short) > _MOST_ALIGNED:
        return 0
    width, stride = min(3, len(short)), _MOST_ALIGNED // 4
    wanted = {tuple(short[at : at + width]) for at in range(len(short) - width + 1)}
    votes = Counter(at // stride for at in range(len(long)) if tuple(long[at : at + width]) in wanted)
    return max(0, votes.most_common(1)[0][0] - 1) * stride if votes else 0


def _common_length(left: Sequence[str], right: Sequence[str]) -> int:
    return sum(1 for _ in itertools.takewhile(lambda both: both[0] == both[1], zip(left, right, strict=False)))


def _marked(text: str, spans: list[tuple[int, int]], end: int) -> tuple[list[Excerpt], int]:
    """The text up to ``end`` with the spans marked, as far as it fits a card; and how many characters are left."""
    edges = [0, *itertools.chain.from_iterable(spans), end]
    parts, room = [], _MOST_CHARACTERS
    for index, (start, stop) in enumerate(itertools.pairwise(edges)):
        if room <= 0:
            end = start
            break
        run = text[start:stop]
        if len(run) > 4 * _CONTEXT:
            head, tail = re.sub(r"\s\S{0,20}\Z", "", run[:_CONTEXT]), re.sub(r"\A\S{0,20}\s", "", run[-_CONTEXT:])
            parts.append(Excerpt(index % 2 == 1, head, len(run) - len(head) - len(tail), tail))
            room -= 2 * _CONTEXT
        elif run:
            parts.append(Excerpt(index % 2 == 1, run))
            room -= len(run)
    return parts, len(text) - end
