"""The order of `keep` for every type of column."""

import datetime
import decimal

import numpy as np
import pyarrow as pa
import pytest

from beamjoin import InputError
from beamjoin.groups.keep import Keep, RankColumn

NANOS = 1_700_000_000_000_000_000


@pytest.mark.parametrize(
    "ascending",
    [
        pa.array([-(2**63), -NANOS - 1, -NANOS, -1, 0, 9, 10, NANOS, NANOS + 1, 2**63 - 1]),
        pa.array([0, 2**63, 2**64 - 2, 2**64 - 1], pa.uint64()),
        pa.array([-np.inf, -1e300, -0.5, 1e-300, 0.1, 1e17, np.inf]),
        pa.array([-2, 0.5, 3], pa.float32()),
        pa.array(["-inf", "-1E3", " -2 ", ".5", "+3", "009", "10.", f"+{NANOS}", str(NANOS + 1), "1e30"]),
        pa.array(["10", "9", "Zoe", "abe", "é"]).dictionary_encode(),
        pa.array(["2023-12-31", "2024-01-02"]),
        pa.array([NANOS, NANOS + 1], pa.timestamp("ns", "UTC")),
        pa.array([datetime.date(1969, 1, 1), datetime.date(2024, 1, 1)]),
        pa.array([decimal.Decimal("9.5"), decimal.Decimal("10.25")]),
        pa.array([False, True]),
        pa.array([b"a", b"\xff"]),
    ],
    ids=lambda column: str(column.type),
)
def test_rows_stay_in_the_order_of_their_values_with_blanks_last_and_ties_as_they_came(ascending):
    count = len(ascending)
    column = pa.chunked_array([pa.nulls(1, ascending.type), ascending, ascending])
    cells = RankColumn.of(column, "c")
    ranks, rows = cells.text if cells.numbers is None else cells.numbers, np.arange(len(column))
    pairs = [[1 + at, 1 + count + at] for at in range(count)]
    assert Keep.of("min:c").order(ranks, rows).tolist() == [*np.ravel(pairs), 0]
    assert Keep.of("max:c").order(ranks, rows).tolist() == [*np.ravel(pairs[::-1]), 0]


@pytest.mark.parametrize("column", [["", " ", "NaN", None, "-0", "0"], [np.nan, None, np.nan, None, -0.0, 0.0]])
def test_what_is_blank(column):
    ranks = RankColumn.of(pa.chunked_array([column]), "c").numbers
    assert Keep.of("max:c").order(ranks, np.arange(6)).tolist() == [4, 5, 0, 1, 2, 3]


def test_a_column_of_nulls_decides_nothing():
    assert RankColumn.of(pa.chunked_array([pa.nulls(3)]), "c").numbers.null_count == 3


def test_a_name_may_hold_a_colon_and_a_list_has_no_order():
    assert Keep.of("min:dc:date") == Keep("min", "dc:date")
    with pytest.raises(InputError, match="'tags' holds list"):
        RankColumn.of(pa.chunked_array([[[1]]]), "tags")
