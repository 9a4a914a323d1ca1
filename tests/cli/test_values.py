import pytest

import jaxepi as je
from jaxepi._cli import values
from jaxepi._cli.options import in_flags
from jaxepi._cli.tables import with_error


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("1e6", 1_000_000),
        ("-.5", -0.5),
        ("1/7", 1 / 7),
        ("9223372036854775807", 2**63 - 1),
        ("1,2.5", [1, 2.5]),
        ("[3]", [3]),
        ("[[1, 1/4], [3, 4]]", [[1, 0.25], [3, 4]]),
        ("0,0.1,...,0.3", [0, 0.1, 0.2, 0.3]),
        ("3,2,...,1", [3, 2, 1]),
    ],
)
def test_numbers_and_lists(text, value):
    assert repr(values.number_or_list(text)) == repr(value)


@pytest.mark.parametrize(
    "text",
    [
        *["", "nan", "inf", "1e999", "1/0", "2*3", "abs(1)", "1,,2", "[1,2", "[[1],[x]]", "0:5:1"],
        *["0,2,...,5", "1,1,...,2", "0,1,...,1e9", "0,...,3", "[" * 99 + "]" * 99],
    ],
)
def test_anything_else_is_refused(text):
    with pytest.raises(je.ModelError):
        values.number_or_list(text)


def test_a_value_is_shown_to_the_place_of_its_error():
    assert with_error(396.9871, 0.3969) == "396.99 ± 0.40"
    assert with_error(123456.7, 250) == "123457 ± 250"
    assert with_error(0.25, 0) == "0.25"


def test_advice_is_given_in_flags():
    advice = (
        "Pass day_first=False, skip_lines=[3, 4], until=... or bounds={'a': (0, 1)}; infected=[]"
    )
    assert in_flags(advice, ["day_first", "skip_lines", "until", "bounds"]) == (
        "Pass --no-day-first, --skip-lines 3 4, --until or --bounds 'a'=0,1; infected=[]"
    )
