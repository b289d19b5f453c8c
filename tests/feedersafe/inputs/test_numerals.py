import pytest

from feedersafe.inputs.numerals import find_decimal_mark, parse_number


@pytest.mark.parametrize(
    "text",
    ["-1234.5", "-1234,5", "-1,234.5", "-1.234,5", "−1\u00a0234,5", "(1'234.5)", "-1,2345E+03"],
)
def test_every_spelling_gives_the_same_number(text):
    assert parse_number(text) == -1234.5


@pytest.mark.parametrize("text", ["", "nan", "inf", "1e999", "1_0", "1,2,3", "1 2", "0x1", "5 kW"])
def test_what_is_not_a_finite_number_is_refused(text):
    with pytest.raises(ValueError, match=r"empty|not a number|too large"):
        parse_number(text)


def test_three_digits_after_a_mark_follow_the_other_cells():
    assert parse_number("1,234", find_decimal_mark(["0,5", "x.y"])) == 1.234
    assert parse_number("1.234", find_decimal_mark(["0,5"])) == 1234
    assert parse_number("1,234", find_decimal_mark(["1,000,000"])) == 1234
    with pytest.raises(ValueError, match=r"could be 1234 or 1\.234"):
        parse_number("1,234", find_decimal_mark(["2,500", "7"]))
