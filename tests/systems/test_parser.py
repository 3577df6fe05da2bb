import math

import pytest
import sympy
from hypothesis import given, settings
from hypothesis import strategies as st

from calib import InputError
from calib.systems.parser import parse

X = sympy.Symbol("x", real=True)
AT = 0.37

# Pairs of an expression's text and its value at x = AT, built side by side.
LEAVES = st.just(("x", AT)) | st.floats(0.1, 9).map(lambda v: (repr(v), v))
TREES = st.recursive(
    LEAVES,
    lambda part: st.one_of(
        st.builds(lambda a, b: (f"({a[0]} + {b[0]})", a[1] + b[1]), part, part),
        st.builds(lambda a, b: (f"({a[0]}-{b[0]})", a[1] - b[1]), part, part),
        st.builds(lambda a, b: (f"{a[0]} * {b[0]}", a[1] * b[1]), part, part),
        st.builds(lambda a, b: (f"max({a[0]}, {b[0]})", max(a[1], b[1])), part, part),
        st.builds(lambda a: (f"-tanh({a[0]})", -math.tanh(a[1])), part),
    ),
    max_leaves=8,
)


def value(text):
    return float(parse(text, {"x": X, "lambda": 2.0}).subs(X, AT))


@given(TREES)
def test_an_expression_has_its_value(tree):
    assert value(tree[0]) == pytest.approx(tree[1], rel=1e-9, abs=1e-9)


@settings(max_examples=300)
@given(
    st.lists(
        st.sampled_from([*"x()+-*/^,.0 '[_", "**", "9", "exp(", "log(", "sqrt(", "1e99"]),
        max_size=12,
    )
)
def test_any_text_gives_an_expression_or_a_clear_error(tokens):
    try:
        assert parse("".join(tokens), {"x": X}).free_symbols <= {X}
    except InputError as error:
        assert str(error).startswith("in ")


@pytest.mark.parametrize(
    ("text", "exact"),
    [
        ("-x^2", -(AT**2)),
        ("2**-1", 0.5),
        ("2**3**2", 512),
        ("8/4/2", 1),
        ("007*x", 7 * AT),
        pytest.param("x+" * 999 + "x", 1000 * AT, id="longest sum"),
        ("lambda\u00d7x\u00b2", 2 * AT**2),
    ],
)
def test_precedence_is_that_of_mathematics(text, exact):
    assert value(text) == pytest.approx(exact)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("__import__('os')", "not an allowed function"),
        ("x.real", "operator"),
        ("2x", "Write \\*"),
        ("1,5*x", "with a point"),
        ("y", "not defined"),
        ("0x10", "Write \\*"),
        ("x # note", "not a number"),
        ("(x + 1", "brackets"),
        ("x *", "lacks"),
        ("max(x)", "2 arguments"),
        ("sin(*x)", "lacks"),
        ("-" * 1999 + "x", "nested"),
        ("9**9**9**9", "cannot be computed"),
        ("x/0", "infinite|computed"),
        ("x**17", "limit of 16"),
        ("((x + 1)**8 + 1)**8", "limit of 16"),
        ("(" * 100 + "x" + ")" * 100, "nested"),
        ("x+" * 5000 + "x", "longer"),
    ],
    ids=lambda text: text[:16],
)
def test_what_is_not_allowed_is_named(text, cause):
    with pytest.raises(InputError, match=cause):
        value(text)
