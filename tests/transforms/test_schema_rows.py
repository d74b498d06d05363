"""The transforms take rows by the names of their fields, and refuse a wrong shape as early as they can."""

import dataclasses
from typing import NamedTuple

import apache_beam as beam
import pyarrow as pa
import pytest
from apache_beam.typehints import typehints
from joining import outputs

import beamjoin
from beamjoin import InputError, runner

WORDS = beamjoin.Jaccard(0.9, "words:1")


class Product(NamedTuple):
    title: str
    sku: str
    shop: str
    price: float | None


@dataclasses.dataclass(frozen=True)
class Offer:
    title: str
    sku: str
    shop: str
    price: float | None


class Titled(NamedTuple):
    title: str
    sku: str


ROWS = [("red hat", "d", "x", 3.0), ("Red hat!", "a", "x", None), ("red hat", "b", "y", 1.0), ("cup", "c", "x", 2.0)]
NAMED = [dict(zip(Product._fields, row, strict=True)) for row in ROWS]
FORMS = {
    "named tuples": [Product(*row) for row in ROWS],
    "rows": [beam.Row(**row) for row in NAMED],
    "dataclasses": [Offer(*row) for row in ROWS],
    "dicts": [dict(sorted(row.items(), reverse=n % 2)) for n, row in enumerate(NAMED)],
}


def applied(transform, *sides, hint=None):
    pipeline = runner.new_pipeline()
    made = [pipeline | f"Create{k}" >> beam.Create(side, reshuffle=False) for k, side in enumerate(sides)]
    made[0].element_type = hint or made[0].element_type
    return tuple(made) | transform


def result(transform, *sides, hint=None):
    return outputs({"result": applied(transform, *sides, hint=hint)}, runner.run)["result"]


@pytest.mark.parametrize("form", FORMS)
def test_deduplicate_gives_the_rows_back_as_they_came(form):
    rows, options = FORMS[form], {"column": "title", "id_column": "sku", "block_on": "shop", "keep": "max:price"}
    # Under a schema, Create would turn a Row into a named tuple of Beam's own making.
    found = (
        runner.new_pipeline()
        | beam.Impulse()
        | beam.FlatMap(lambda _: FORMS[form])
        | beamjoin.Deduplicate(WORDS, **options)
    )
    kept = outputs({"kept": found})["kept"]
    assert kept == [rows[2], rows[3], rows[0]]
    assert {type(row) for row in kept} == {type(rows[0])}


def test_later_steps_still_see_the_schema():
    kept = applied(beamjoin.Deduplicate(WORDS, column="title", id_column="sku"), FORMS["named tuples"])
    assert [tuple(row) for row in outputs({"skus": kept | beam.Select("sku")})["skus"]] == [("a",), ("c",)]


def test_as_blocks_gives_all_the_fields_as_a_table():
    (table,) = result(beamjoin.Deduplicate(WORDS, column="title", id_column="sku", as_blocks=True), FORMS["rows"])
    assert table.to_pylist() == [NAMED[1], NAMED[3]]


def test_each_input_has_its_own_names_and_several_columns_are_joined():
    right = [pa.table({"n": [7], "name": ["hat red y"], "note": ["cup"]})]
    options = {"column": ["title", "shop"], "id_column": "sku", "right_column": "name", "right_id_column": "n"}
    assert result(beamjoin.SimilarityJoin(WORDS, **options), FORMS["named tuples"], right) == [("b", 7, 1)]


def test_columns_of_numbers_make_a_vector():
    rows = [beam.Row(x1=float(n // 2), id=n, x2=5 * (n // 2), label="?") for n in range(4)]
    assert result(beamjoin.Cluster(beamjoin.L2(1), column="x*"), rows) == [(0, 0), (1, 0), (2, 2), (3, 2)]


@pytest.mark.parametrize("options", [{"column": "title"}, {"id_column": "sku"}])
def test_of_two_fields_one_name_is_enough(options):
    rows = [Titled(*row[:2]) for row in ROWS[:2]]
    assert result(beamjoin.SimilarityJoin(WORDS, **options), rows) == [("a", "d", 1)]


def test_the_schema_names_the_fields_of_plain_tuples():
    (block,) = result(beamjoin.ToBlocks(WORDS, column="title", id_column="sku"), ROWS, hint=Product)
    assert block.ids.to_pylist() == ["a", "b", "c", "d"]


@pytest.mark.parametrize(
    ("fields", "warns"), [(("doc_id", "text"), False), (("url", "value"), False), (("url", "body"), True)]
)
def test_two_fields_that_were_not_named_are_an_id_and_a_value(fields, warns, caplog):
    rows = [beam.Row(**dict(zip(fields, row, strict=True))) for row in (("a", "hat"), ("b", "hat"))]
    assert result(beamjoin.SimilarityJoin(WORDS), rows) == [("a", "b", 1)]
    assert caplog.text.count("taking 'url' as the id and comparing 'body'") == warns


@pytest.mark.parametrize(
    ("hint", "options", "message"),
    [
        (Titled, {}, "as in column='title', id_column='sku'"),
        (Product, {}, "fields 'title', 'sku', 'shop', 'price'; say which to use with column and id_column"),
        (Offer, {"column": "title"}, "say which to use with id_column"),
        (Product, {"column": "titel", "id_column": "sku"}, "no column 'titel'; its columns are 'title'"),
        (Product, {"column": "title", "id_column": "price"}, "ids must be integers, strings or bytes, got float"),
        (Product, {"column": "title", "id_column": "sku", "keep": "min:year"}, "no column 'year'"),
        (tuple[str, str, str], {}, "these are tuples of 3"),
        (tuple[list[float], int], {}, "ids must be integers"),
        (tuple[int, str], {"block_on": "shop"}, r"with a column 'shop', but they are \(id, value\) pairs"),
        (tuple[int, str], {"right_column": "name"}, "there is only one input"),
    ],
)
def test_a_wrong_shape_is_refused_while_the_pipeline_is_built(hint, options, message):
    with pytest.raises(InputError, match=message):
        applied(beamjoin.Deduplicate(WORDS, **options), [], hint=typehints.normalize(hint))


def test_without_a_type_it_is_refused_while_it_runs():
    found = applied(beamjoin.SimilarityJoin(WORDS), [Titled("hat", "a")], hint=beam.typehints.Any)
    with pytest.raises(InputError, match="say which is which"):
        runner.run(found.pipeline)
