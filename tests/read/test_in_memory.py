import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import scipy.sparse
from reading import BITS, CURVES, SETS, VECTORS, read, sets_of, shrink

from beamjoin.errors import InputError
from beamjoin.read.in_memory import open_memory
from beamjoin.read.options import ReadOptions

TEXTS = ["a b", None, "c"]
COLUMNS = {"id": ["007", "NA", "x"], "text": TEXTS, "year": [1, 2, 3]}
VECTOR_ROWS = [[1.0, 0.0, 2.0], [0.0, 0.0, 0.0], [0.0, 3.0, 0.0]]


@pytest.fixture(autouse=True, params=[1 << 20, 10])
def batch_size(request, monkeypatch):
    shrink(monkeypatch, request.param)


@pytest.mark.parametrize(
    "make",
    [
        list,
        tuple,
        iter,
        pa.array,
        pd.Series,
        pl.Series,
        lambda texts: np.array(texts, object),
        lambda texts: np.array([text or "" for text in texts]),
        lambda texts: [text or float("nan") for text in texts],
        lambda texts: pd.Series(texts, dtype=object),
        lambda texts: pd.Series(texts, dtype="category"),
        lambda texts: pl.Series(texts, dtype=pl.Categorical),
        lambda texts: pa.array(texts, pa.string_view()),
        lambda texts: pa.chunked_array([texts[:1], texts[1:]], pa.string()),
    ],
)
def test_a_column_of_text(make):
    result = read(make(TEXTS), None)
    assert (result.ids, result.points, result.empty) == ([0, 1, 2], sets_of(*TEXTS), [False, True, False])


@pytest.mark.parametrize(
    "make",
    [
        dict,
        pa.table,
        pa.record_batch,
        pd.DataFrame,
        pl.DataFrame,
        pl.LazyFrame,
        lambda columns: pd.DataFrame(columns).set_index("id"),
        lambda columns: pa.table(columns).to_pylist(),
        lambda columns: pa.table(columns).to_reader(),
    ],
)
def test_a_table_gives_its_ids_and_whole_rows(make):
    result = read(make(COLUMNS), whole_rows=True)
    assert (result.ids, result.points) == (COLUMNS["id"], sets_of(*TEXTS))
    assert result.rows == pa.table(COLUMNS).to_pylist()


@pytest.mark.parametrize(
    "make",
    [
        list,
        np.array,
        pa.array,
        pd.DataFrame,
        pl.Series,
        scipy.sparse.csr_matrix,
        scipy.sparse.coo_array,
        lambda rows: list(np.array(rows, np.float32)),
        lambda rows: pd.DataFrame({"name": ["a"] * 3, "v": list(np.array(rows))}),
        lambda rows: pl.DataFrame({"v": np.array(rows)}),
        lambda rows: {"id": np.arange(3), "v": np.array(rows)},
        lambda rows: pa.FixedShapeTensorArray.from_numpy_ndarray(np.array(rows)),
    ],
)
def test_vectors(make):
    result = read(make(VECTOR_ROWS), VECTORS, whole_rows=True)
    assert (result.ids, result.points, len(result.rows)) == ([0, 1, 2], VECTOR_ROWS, 3)


def test_a_matrix_is_not_copied():
    matrix = np.ones((4, 3), np.float32)
    batch = next(open_memory(matrix, ReadOptions(), None).splits()[0].batches())
    assert np.shares_memory(batch.parse(VECTORS).points.values, matrix)


def test_a_sparse_row_is_the_set_of_its_columns_that_are_not_zero():
    matrix = scipy.sparse.csr_array(([2, 1, 0, 1, -1], [10**8, 4, 5, 7, 7], [0, 3, 5]), shape=(2, 10**9))
    assert read(matrix, SETS).points == sets_of("4 100000000", "")
    assert matrix.nnz == 5
    with pytest.raises(InputError, match="1,000,000,000 columns"):
        read(matrix, VECTORS)
    assert read(scipy.sparse.csc_array(VECTOR_ROWS), BITS).points == [[0b10100000], [0], [0b01000000]]


def test_sets_and_curves_of_python_objects():
    result = read([{1, 2}, frozenset("a"), range(2), [1, "a"]], None, whole_rows=True)
    assert (result.points, len(result.rows)) == (sets_of("1 2", "a", "0 1", "1 a"), 4)
    assert read([np.zeros((2, 2)), np.ones((1, 2))], CURVES).points == [[[0, 0], [0, 0]], [[1, 1]]]


@pytest.mark.parametrize("data", [[], {}, np.zeros((0, 3)), pd.DataFrame(), scipy.sparse.csr_array((0, 3))])
def test_no_rows(data):
    assert read(data, VECTORS, whole_rows=True).ids == []


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ([[1.0, 2.0], [3.0, 4.0], [5.0]], r"row 2 \(counting from 0\): the vector has 1 number,"),
        (np.array([[1, 2], [np.inf, 1]]), "row 1 .*infinite"),
        (scipy.sparse.csr_array([[1], [np.nan]]), "row 1 .*NaN"),
        (np.ma.masked_equal([[1, 2], [3, 4]], 3), "row 1 .*missing"),
        (np.ones((2, 2), complex), "complex128"),
        ({"id": [1], "b": [1, 2]}, "differ in length"),
        ({1, 2}, "rows in order"),
        (5, "is an int"),
    ],
)
def test_data_that_does_not_fit(data, message):
    with pytest.raises(InputError, match=message):
        read(data, VECTORS)
