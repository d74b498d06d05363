"""Deciding, from an input's first rows, which columns to compare and what they hold."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np
import pyarrow as pa

from beamjoin.errors import InputError
from beamjoin.read.choice import default_columns, default_coordinates
from beamjoin.read.columns import Names, decimal_of, fold, holds_numbers, joined_numbers, listed
from beamjoin.read.fields import Field, MissingFieldError, field_named
from beamjoin.read.layout import Layout, Preview
from beamjoin.read.options import ReadOptions
from beamjoin.values import arrow, bits, nested
from beamjoin.values.arrow import Values
from beamjoin.values.convert import bit_count_of, width_of
from beamjoin.values.forms import Form, form_of, texts_of
from beamjoin.values.kinds import CURVE_BY, Kinds, Reading, reading_of
from beamjoin.values.traits import Traits

_MOST_PREVIEWS = 100
_TYPES: dict[Form, pa.DataType] = {
    "nothing": pa.large_string(),
    "text": pa.large_string(),
    "numbers": pa.int64(),
    "lists of floats": pa.list_(pa.float64()),
    "lists of integers": pa.list_(pa.int64()),
    "lists of strings": pa.list_(pa.string()),
    "lists of booleans": pa.list_(pa.bool_()),
    "lists of lists": pa.list_(pa.list_(pa.float64())),
}


def decide(previews: Iterable[Preview], options: ReadOptions, kinds: Kinds) -> tuple[Layout, pa.Schema]:
    """The layout and the schema of whole rows, from as few previews as show a value."""
    for flag, kind in (("--kind", options.kind), ("--curve-by", options.curve_by and "curve")):
        if kind and kinds is not None and kind not in kinds:
            refusal = f"--kind cannot be {kind}" if flag == "--kind" else "--curve-by needs --metric frechet"
            raise InputError(f"the metric compares {' or '.join(kinds)}, so {refusal}")
        kinds = (kind,) if kind else kinds  # type: ignore[assignment]
    best: tuple[Layout, pa.Schema] | None = None
    missing: list[InputError] = []
    meant: tuple[str, ...] = ()
    fruitless = 0
    for preview in previews:
        if fruitless + len(missing) == _MOST_PREVIEWS:
            break
        if not len(preview.schema):
            continue
        try:
            layout = _decide(preview, options, options.columns or meant, kinds)
        except MissingFieldError as error:
            missing.append(error)
            continue
        if not layout.shows_no_value:
            return layout, preview.schema
        has_rows = len(preview.columns[0]) > 0
        if best is None or (has_rows and not fruitless):
            best = layout, preview.schema
        if has_rows:
            # Rows that hold no value, or only bad ones, have still shown which columns are meant.
            meant, fruitless = layout.columns, fruitless + 1
    if best is not None:
        return best
    if missing:
        raise missing[-1]
    columns = options.columns or ("text",)
    layout = Layout(options, tuple(map(Field, columns)), None, pa.int64(), kinds[0] if kinds else "text")
    names = dict.fromkeys([*filter(None, [options.id_column]), *columns])
    return replace(layout, shows_no_value=True), pa.schema([(name, pa.string()) for name in names])


class _PreviewColumns:
    """A preview whose columns can be asked for by name."""

    def __init__(self, preview: Preview) -> None:
        self.preview = preview
        self.names = Names(preview.schema.names, preview.shown)

    def column(self, index: int) -> Values:
        """A format may leave out the values of a column that is not compared, but not its type."""
        column = self.preview.columns[index]
        is_left_out = not isinstance(column, np.ndarray) and pa.types.is_null(column.type)
        kind = self.preview.schema.field(index).type
        return pa.nulls(len(column), kind) if is_left_out and kind.num_fields else column

    def field(self, name: str) -> Field:
        index = self.names.root(name)
        return field_named(name, self.names, index, self.column(index))

    def fields(self, name: str, passed: set[int]) -> list[Field]:
        if self.names.is_pattern(name):
            return [Field(self.names.names[index]) for index in self.names.expand(name, passed)]
        return [self.field(name)]

    def values(self, field: Field) -> Values:
        return field.of(self.column(self.names.require(field.column)))

    def described(self, field: Field, leaf: pa.DataType | None = None) -> Field:
        """The field with the type that its column has if the field's own is `leaf`."""
        leaf = leaf or _TYPES.get(form_of(self.values(field)))
        whole = self.preview.schema.field(self.names.require(field.column)).type
        return replace(field, expected=None if leaf is None else nested.pruned(whole, field.path, leaf))


def _decide(preview: Preview, options: ReadOptions, wanted: Sequence[str], kinds: Kinds) -> Layout:
    table, warnings = _PreviewColumns(preview), list[str]()
    names = table.names
    id_name = options.curve_by or options.id_column or (None if names.find("id") is None else "id")
    id_field = None if id_name is None else table.field(id_name)
    block_on = [table.described(table.field(name)) for name in options.block_on]
    used = [each.column for each in (id_field, *block_on) if each is not None and not each.path]
    passed = {names.require(name) for name in (*used, *preview.aside)}
    if options.curve_by and (index := names.find("id")) is not None:
        passed.add(index)

    patterns = [name for name in wanted if names.is_pattern(name)]
    if wanted:
        compared = [each for name in wanted for each in table.fields(name, passed)]
    elif options.curve_by:
        compared = [Field(names.names[index]) for index in default_coordinates(names, preview.columns, passed)]
    else:
        compared = [
            Field(names.names[index]) for index in default_columns(names, preview.columns, passed, kinds, warnings)
        ]
        patterns = ["*"] if len(compared) > 1 else []

    layout = Layout(options, tuple(compared), None, pa.int64(), "text", tuple(block_on), patterns=tuple(patterns))
    where = f"{preview.shown}, column {listed(layout.columns)}"
    try:
        layout = _with_reading(layout, table, kinds)
    except InputError as error:
        raise InputError(f"{where}: {error}") from None
    if id_field is not None and (options.curve_by or not options.row_ids):
        layout = _with_ids(layout, table, id_field)
    is_confirmed = any(names.find(name) is not None for name in options.named)
    header = tuple(names.names[:20]) if preview.has_header and not is_confirmed else ()
    if header and len(compared) == 1 and _recurs(compared[0].column.strip(), table.values(compared[0])):
        warnings.append(f"its first row, {listed(header)}, is taken for the header; if it is data, pass --no-header")
    warnings = [
        *(f"{preview.shown}: {warning}" for warning in warnings),
        *(f"{where}: {warning}" for warning in layout.warnings),
    ]
    folded = frozenset(fold(names.names[index]) for index in passed)
    return replace(layout, passed=folded, header=header, warnings=tuple(warnings))


def _recurs(name: str, values: Values) -> bool:
    return not name.isdigit() and form_of(values) == "text" and name in texts_of(values)


def _with_reading(layout: Layout, table: _PreviewColumns, kinds: Kinds) -> Layout:
    """The layout with its kind, and with all that it takes to read the compared values as that."""
    options, preview = layout.options, table.preview
    parts = [table.values(each) for each in layout.compared]
    forms = [form_of(part) for part in parts]
    takes_text = kinds is None or "text" in kinds
    # The strings that a path gathers from a list are parts of one text, and no set.
    is_prose = [
        takes_text and (form == "nested values" or (each.in_list and form in ("lists of strings", "empty lists")))
        for each, form in zip(layout.compared, forms, strict=True)
    ]
    if options.curve_by:
        reading, joins_numbers = Reading("curve"), len(parts) > 1 or holds_numbers(parts[0])
    elif len(parts) > 1:
        reading, joins_numbers = _of_several(parts, is_prose, layout, kinds)
    elif is_prose[0]:
        reading, joins_numbers = Reading("text"), False
    else:
        reading = reading_of(parts[0], kinds, options.kind is not None, options.means_text)
        joins_numbers = reading.kind == "vector" and not preview.is_free_text and holds_numbers(parts[0])
    kind = reading.kind
    layout = replace(layout, kind=kind, joins_numbers=joins_numbers)

    compared = []
    for each, form, prose in zip(layout.compared, forms, is_prose, strict=True):
        described = table.described(each, _wanted_type(form, layout))
        compared.append(replace(described, is_flattened=kind == "text" and (prose or form == "lists of strings")))
    decimal = options.decimal or (decimal_of(parts) if joins_numbers else None)
    layout = replace(layout, compared=tuple(compared), decimal=decimal)
    columns = [table.column(table.names.require(each.column)) for each in compared]
    sample, warning = layout.combine(columns, {}), None
    if kind == "bits":
        notation, warning = bits.notation_of(sample, options.keeps_bytes)
        layout, sample = replace(layout, notation=notation), bits.rewritten(sample, notation, {})
        layout = replace(layout, bit_count=bit_count_of(sample))
    layout = replace(layout, sample=sample, warnings=tuple(filter(None, (reading.warning, warning))))

    if kind in ("text", "set"):
        return replace(layout, shows_no_value=not len(sample) or not set(forms) - {"nothing", "empty lists"})
    width = width_of(sample, "vector" if options.curve_by else kind)
    may_round = kind in ("vector", "curve") and not all(map(arrow.holds_floats, parts))
    return replace(layout, width=width, may_round=may_round, shows_no_value=width is None)


def _wanted_type(form: Form, layout: Layout) -> pa.DataType | None:
    """Where it is not the form's own. Text and 64-bit fingerprints must keep every digit, so they stay integers."""
    if form == "lists of integers" and layout.kind in ("vector", "curve"):
        return _TYPES["lists of floats"]
    if form == "numbers" and layout.joins_numbers:
        return pa.float64()
    return pa.uint64() if form == "numbers" and layout.kind == "bits" else None


def _of_several(
    parts: Sequence[Values], is_prose: Sequence[bool], layout: Layout, kinds: Kinds
) -> tuple[Reading, bool]:
    """The reading of several columns as one value, and whether that is made of single numbers."""
    forms = {form_of(part) for part, prose in zip(parts, is_prose, strict=True) if not prose}
    if forms - {"nothing", "text", "numbers", "values of another type"}:
        raise InputError("only columns of text or of single numbers can be joined; choose one --column")
    if kinds == ("set",):
        raise InputError("a set is read from one column of lists; choose one --column")
    if any(is_prose) or kinds == ("text",):
        return Reading("text"), False
    if kinds is None or "text" in kinds:
        filled = [part for part in parts if form_of(part) != "nothing" and len(part)]
        filled = [part for part in filled if form_of(part) != "text" or texts_of(part)]
        if not filled or not all(holds_numbers(part, or_flags=True) for part in filled):
            return Reading("text"), False
        if kinds is None:
            return Reading("vector"), True
        rows = joined_numbers(parts, layout.columns, layout.options.decimal, {})
        traits = Traits(rows)
        if "bits" in kinds and traits.is_binary and not (layout.options.means_text and traits.dtype != bool):
            return Reading("bits"), True
        if len(parts) >= 4 and not layout.options.means_text and traits.are_counts:
            raise InputError("these look like counts: pass --metric cosine, l2 or l1 for vectors, or --kind text")
        warning = "its numbers are compared as words; pass --metric cosine, l2 or l1 for vectors"
        return Reading("text", None if layout.options.means_text else warning), False
    if kinds == ("curve",) and len(parts) <= 3 and layout.options.kind is None:
        raise InputError(f"{CURVE_BY}; if each row is a curve of {len(parts)} numbers, pass --kind curve")
    return Reading(next(kind for kind in kinds if kind != "set")), True


def _with_ids(layout: Layout, table: _PreviewColumns, field: Field) -> Layout:
    if not field.path:
        kind = table.preview.schema.field(table.names.require(field.column)).type
    elif isinstance(values := table.values(field), np.ndarray):
        are_integers = set(map(type, values)) - {type(None)} == {int}
        fit = are_integers and all(abs(value or 0) < 1 << 63 for value in values)
        kind = pa.list_(pa.null()) if field.in_list else pa.int64() if fit else pa.string()
    else:
        kind = values.type
    kind = pa.string() if pa.types.is_null(kind) else arrow.plain_type(kind)
    if kind.num_fields:
        raise InputError(
            f"{table.preview.shown}: the column {field.name!r} holds lists or objects; "
            "name the ids with --id-column, or pass --row-ids"
        )
    if field.path:
        return replace(layout, nested_id=table.described(field, kind), id_type=kind)
    return replace(layout, id_column=field.column, id_type=kind)
