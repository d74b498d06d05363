"""Which column a user means who has named none."""

from __future__ import annotations

import re
from collections.abc import Collection, Sequence

import numpy as np
import pyarrow as pa

from beamjoin.errors import InputError
from beamjoin.read.columns import Names, fold, holds_numbers, is_index, listed
from beamjoin.values import arrow, bits, nested
from beamjoin.values.arrow import Values
from beamjoin.values.convert import texts
from beamjoin.values.forms import form_of, texts_of
from beamjoin.values.kinds import Kinds, fits

_NAMES_OF_TEXT = ("text", "content", "body", "document")
_HASH = re.compile(r"-?\d{10,20}")
_ROWS = 100


def default_columns(
    names: Names, columns: Sequence[Values], passed: Collection[int], kinds: Kinds, warnings: list[str]
) -> list[int]:
    """The one column that the metric could compare, or all of a matrix whose columns are only numbered.

    Args:
        passed: The columns that have another use, such as the id's.
        warnings: A list that any warning is added to.
    """
    others = _candidates(names, passed)
    are_numbered = all(names.names[index] in (str(index), str(number)) for number, index in enumerate(others))
    if are_numbered and all(holds_numbers(columns[index], or_flags=True) for index in others[:100]):
        return others
    fitting = [index for index in others if fits(columns[index], kinds)]
    if len(fitting) == 1 and (kinds is None or "text" in kinds):
        _check_passed_over(names, columns, fitting[0], others, warnings)
    if not fitting:
        filled = [index for index in others if form_of(columns[index]) != "nothing"] or others
        fitting = filled if len(filled) == 1 else [index for index in filled if _could_fit(columns[index], kinds)]
    if len(fitting) == 1 or not len(columns[0]):
        return (fitting or others)[:1]
    if fitting:
        choices = listed([names.names[index] for index in fitting])
        raise InputError(f"{names.shown} has several columns that could be compared: {choices}; choose with --column")
    advice = ""
    if (kinds is None or "text" not in kinds) and sum(holds_numbers(columns[index]) for index in others) > 1:
        advice = ", and repeat it, or give a pattern such as --column '*', to make a vector of number columns"
        advice += "; if each row is a point of a curve, pass --curve-by" if kinds == ("curve",) else ""
    choices = listed(
        [each for index, name in enumerate(names.names) for each in (name, *_fields(name, columns[index]))]
    )
    raise InputError(f"say what to compare in {names.shown} with --column{advice}; its columns are {choices}")


def default_coordinates(names: Names, columns: Sequence[Values], passed: Collection[int]) -> list[int]:
    """For rows that are points. A third column of numbers is as likely a time as a height."""
    others = _candidates(names, passed)
    numbers = [index for index in others if holds_numbers(columns[index])]
    chosen = numbers or [index for index in others if fits(columns[index], ("vector",))]
    if len(chosen) in (1, 2 if numbers else 1) or not len(columns[0]):
        return chosen or others[:1]
    raise InputError(
        f"name the coordinates in {names.shown} with --column, once for each; its columns are {listed(names.names)}"
    )


def _candidates(names: Names, passed: Collection[int]) -> list[int]:
    others = [index for index in range(len(names.names)) if index not in passed]
    if not others:
        raise InputError(f"{names.shown} has no column but its ids; to compare those, pass --column {names.names[0]}")
    return [index for index in others if not is_index(names.names[index])] or others


def _could_fit(values: Values, kinds: Kinds) -> bool:
    """Whether a user could mean this column, in a table in which none fits better."""
    form, takes_text = form_of(values), kinds is None or "text" in kinds
    if form == "sparse vectors":
        return kinds != ("text",)
    if form == "text" and (kinds is None or "bits" in kinds) and bits.are_digits(texts_of(values)):
        return True
    if kinds == ("bits",) and holds_numbers(values):
        cells = texts_of(texts(values[:_ROWS], {}))
        return 2 * sum(bool(_HASH.fullmatch(cell)) for cell in cells) > len(cells)
    return takes_text and form == "nested values" and _characters(values) > 0


def _characters(values: Values) -> int:
    return len(arrow.byte_parts(nested.flattened(_as_column(values[:_ROWS])))[1])


def _fields(name: str, values: Values) -> list[str]:
    """The names of a column's fields, the one with the most text first."""
    if form_of(values) != "nested values":
        return []
    values = values[:_ROWS]
    paths = list(nested.paths_in(values))[:100]
    leaves = [path for path in paths if not any(other[:-1] == path for other in paths)]
    leaves.sort(key=lambda path: -_characters(nested.field_of(values, path)))
    return [".".join((name, *path)) for path in leaves]


def _check_passed_over(
    names: Names, columns: Sequence[Values], chosen: int, others: Sequence[int], warnings: list[str]
) -> None:
    """Ask if the one column that fits has less text than one that does not, as a chat's system prompt has."""
    rivals = [index for index in others if index != chosen and _could_fit(columns[index], None)]
    if not rivals or form_of(columns[chosen]) not in ("text", "lists of strings"):
        return
    rival = max(rivals, key=lambda index: _characters(columns[index]))
    name, rival_name = names.names[chosen], names.names[rival]
    cells = nested.flattened(_as_column(columns[chosen][:_ROWS])).view(pa.large_binary()).to_pylist()
    # A value that many rows share tells them apart only once.
    if _characters(columns[rival]) <= sum(map(len, set(filter(None, cells)))):
        return
    choices = " or ".join(f"--column {each}" for each in [*_fields(rival_name, columns[rival])[:1], rival_name])
    if fold(name) in _NAMES_OF_TEXT or fits(columns[chosen], ("vector",)):
        warnings.append(f"the column {rival_name!r} holds more text than {name!r}; to compare it pass {choices}")
        return
    raise InputError(
        f"{names.shown} could be compared by {name!r}, but {rival_name!r} holds more text: "
        f"choose with {choices}, or --column {name}"
    )


def _as_column(values: Values) -> Values:
    return arrow.from_numpy(values) if isinstance(values, np.ndarray) and values.dtype != object else values
