import numpy as np
import pytest

import jaxepi as je

NAN = np.nan
STAGGERED = "day,cases,deaths\n0,10,\n1,12,1\n2,,2\n3,20,4\n4,21,\n5,30,7\n7,35,\n"


def test_a_total_accumulates_since_its_last_value(read):
    data = read(STAGGERED, columns="cases", cumulative=True)
    np.testing.assert_array_equal(data, [[0, NAN], [1, 2], [3, 8], [4, 1], [5, 9], [7, 5]])
    assert "from its total of 10 at 0" in data.attrs["notes"][-1]


def test_columns_with_different_gaps_keep_the_rows_that_they_share(read):
    data = read(STAGGERED, cumulative=["Cases", "DEATHS"])
    expected = [[0, NAN, NAN], [1, 2, NAN], [3, 8, 3], [5, 10, 3], [7, 5, NAN]]
    np.testing.assert_array_equal(data, expected)
    assert any("Left out 2 rows" in note for note in data.attrs["notes"])


@pytest.mark.parametrize(
    ("falls", "expected"),
    [("keep", [5, 4, -6, 7]), ("missing", [5, 4, NAN, 7]), ("revise", [3, 0, 0, 7])],
)
def test_a_falling_total_needs_a_choice(read, falls, expected):
    content = "day,n\n0,1\n1,6\n2,10\n3,4\n4,11"
    with pytest.raises(je.ModelError, match=r"falls from 10 to 4 at 3.*falls='revise'"):
        read(content, cumulative=True)
    data = read(content, cumulative=True, falls=falls)
    np.testing.assert_array_equal(data.n, [NAN, *expected])
    assert any("falls at 3" in note for note in data.attrs["notes"])


def test_totals_stand_beside_other_columns_only_where_their_spans_agree(read):
    content = "day,total,beds\n0,1,5\n1,3,6\n2,7,4\n"
    np.testing.assert_array_equal(
        read(content, cumulative="total"), [[0, NAN, 5], [1, 2, 6], [2, 4, 4]]
    )
    with pytest.raises(je.ModelError, match=r"no row at 3.*step='uneven'"):
        read(content + "4,9,3", cumulative="total")
    assert read(content + "4,9,3", cumulative="total", step="uneven").total.iloc[-1] == 2
    with pytest.raises(je.ModelError, match=r"'total' lacks a total at 3.*columns="):
        read(content + "3,,3\n4,9,3", cumulative="total")


def test_totals_that_share_no_rows_are_refused(read):
    with pytest.raises(je.ModelError, match="fewer than two totals"):
        read("day,a,b\n0,1,\n1,,1\n2,2,\n3,,2", cumulative=True)
