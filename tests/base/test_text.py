import pytest

from calib.base.text import seconds


@pytest.mark.parametrize(
    ("value", "digits", "text"),
    [(0.000999, 2, "1 ms"), (0.03125, 2, "31 ms"), (0.99996, 4, "1 s"), (2.2e-6, 4, "2.2 us")],
)
def test_a_time_gets_the_unit_of_its_rounded_value(value, digits, text):
    assert seconds(value, digits) == text
