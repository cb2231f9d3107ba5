import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from se23_estimator.files import numbers

NUMBERS = st.lists(st.one_of(st.floats(), st.floats(-1e7, 1e7), st.floats(-1e-3, 1e-3)), min_size=1)


def texts(column):
    return numbers.lines([column], ",").decode().split()


@given(NUMBERS)
def test_every_number_reads_back_to_its_last_digit(values):
    column = np.array(values)[:, None]
    with np.errstate(over="ignore"):
        fixed, scientific = texts(numbers.fixed(column, 6)), texts(numbers.scientific(column, 3))
    assert list(map(float, fixed)) == pytest.approx(values, abs=0.51e-6, rel=1e-15, nan_ok=True)
    rounded = [float(f"{each:.3e}") for each in values]
    assert list(map(float, scientific)) == pytest.approx(rounded, rel=1.1e-3, abs=0, nan_ok=True)


@given(st.lists(st.integers(-(2**63) + 1, 2**63 - 1), min_size=1))
def test_stamps_are_exact(stamps):
    column = np.array(stamps)[:, None]
    assert texts(numbers.scaled(column)) == list(map(str, stamps))
    assert [int(each.replace(".", "")) for each in texts(numbers.scaled(column, 9))] == stamps


def test_the_text_is_that_of_printf():
    row = np.array([[0.0, -0.25, 1234.5, 9.9996e-4]])
    text = numbers.lines([numbers.fixed(row, 3), numbers.scientific(row, 3)], " ")
    assert text == b"0.000 -0.250 1234.500 0.001 0.000e+00 -2.500e-01 1.234e+03 1.000e-03\n"
