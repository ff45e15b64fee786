import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from adapt.images.datasets import from_spreadsheet_text, spreadsheet_text

PIECES = [*"'=+-@ \t\r\n\0\x1b\\aé\udce9", "udce9", "u005c"]


@pytest.mark.parametrize("text", ["", "cat", "a-b=c", "猫, big", "'tis", r"C:\users\a.png", "./-1.png"])
def test_an_ordinary_name_is_left_as_it_is(text):
    assert spreadsheet_text(text) == text


@pytest.mark.parametrize("text", ["=1+1", "+A1", "-A1", "@SUM(A1)", "  =1", "\tx", "\r=1", "＝1"])
def test_a_formula_is_marked_as_text(text):
    assert spreadsheet_text(text) == "'" + text


def test_undecodable_bytes_and_control_characters_are_spelt_out():
    assert spreadsheet_text("caf\udce9\x1b[2J") == r"caf\udce9\u001b[2J"


@settings(max_examples=300, derandomize=True, database=None, deadline=None)
@given(st.lists(st.sampled_from(PIECES), max_size=6).map("".join))
def test_any_name_comes_back_from_a_harmless_utf8_cell(text):
    cell = spreadsheet_text(text).encode().decode()
    assert not cell.lstrip().startswith(tuple("=+-@"))
    assert from_spreadsheet_text(cell) == text
