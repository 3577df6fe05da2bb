"""Parsing users' expressions into sympy trees. Nothing here is ever evaluated as Python."""

import math
import operator
import re
from collections.abc import Callable, Mapping
from typing import Any

import sympy

from calib.base.errors import InputError
from calib.base.specs import suggest

MAX_LENGTH = 2000
MAX_NESTING = 24
MAX_EXPONENT = 16

CONSTANTS = {"pi": math.pi, "e": math.e}
_UNARY = ("sin", "cos", "tan", "asin", "acos", "atan", "sinh", "cosh", "tanh", "exp", "log", "sqrt")
# Each has its number of arguments, its form for plain numbers and its form for sympy.
FUNCTIONS: dict[str, tuple[int, Callable[..., float], Callable[..., Any]]] = {
    **{name: (1, getattr(math, name), getattr(sympy, name)) for name in _UNARY},
    "abs": (1, abs, sympy.Abs),
    "sign": (1, lambda x: float((x > 0) - (x < 0)), sympy.sign),
    # Sympy's own Min and Max compare their arguments, which can take very long.
    "min": (2, min, lambda a, b: (a + b - sympy.Abs(a - b, evaluate=False)) / 2),
    "max": (2, max, lambda a, b: (a + b + sympy.Abs(a - b, evaluate=False)) / 2),
}
NAME = re.compile(r"[^\W\d]\w*")
_TOKEN = re.compile(
    rf"\s*((?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?|{NAME.pattern}|\*\*|\S)"
)
_TYPED = str.maketrans(
    {
        "\u00d7": "*",
        "\u00b7": "*",
        "\u2013": "-",
        "\u2212": "-",
        "\u00b2": "^2",
        "\u00b3": "^3",
        "\u03c0": "pi",
    }
)
_OPERATORS = {"+": operator.add, "-": operator.sub, "*": operator.mul, "/": operator.truediv}


def parse(text: str, names: Mapping[str, Any]) -> Any:
    """Return the sympy expression for `text`. `names` holds symbols, and floats for parameters."""
    if len(text) > MAX_LENGTH:
        raise InputError(f"an expression is longer than the limit of {MAX_LENGTH} characters.")
    parser = _Parser(text, CONSTANTS | dict(names))
    try:
        result = _symbolic(parser.whole())
        numbers = [float(number) for number in result.atoms(sympy.Number)]
    except InputError as error:
        raise InputError(f'in "{_short(text)}": {error}') from error
    except (ArithmeticError, ValueError, TypeError) as error:
        raise InputError(
            f'in "{_short(text)}": a constant cannot be computed ({error}).'
        ) from error
    if result.has(sympy.zoo, sympy.I, sympy.nan) or not all(map(math.isfinite, numbers)):
        raise InputError(f'in "{_short(text)}": a part is infinite or not real.')
    return result


def _short(text: str) -> str:
    return text if len(text) <= 60 else f"{text[:57]}..."


def _symbolic(value: Any) -> Any:
    if not isinstance(value, float):
        return value
    return sympy.Integer(value) if value.is_integer() and abs(value) < 100 else sympy.Float(value)


def _apply(plain: Callable[..., Any], symbolic: Callable[..., Any], *arguments: Any) -> Any:
    """Constants are folded as floats, so no tower of them can grow without bound."""
    if all(isinstance(argument, float) for argument in arguments):
        result = plain(*arguments)
    else:
        result = symbolic(*map(_symbolic, arguments))
        if result.free_symbols:
            return result
    if not math.isfinite(float(result)):
        raise OverflowError("it is infinite")
    return float(result)


def _degree(tree: Any) -> float:
    """Return the largest product of the exponents that stand over any one symbol."""
    if isinstance(tree, float) or not tree.args:
        return 1.0
    if tree.is_Pow and tree.exp.is_Number:
        return max(abs(float(tree.exp)), 1) * _degree(tree.base)
    return max(map(_degree, tree.args))


class _Parser:
    """Recursive descent, with Python's precedence; ^ is a power too."""

    def __init__(self, text: str, names: Mapping[str, Any]) -> None:
        self._tokens = _TOKEN.findall(text.translate(_TYPED))[::-1]
        self._names, self._depth = names, 0

    def _take(self, *wanted: str) -> str | None:
        return self._tokens.pop() if self._tokens and self._tokens[-1] in wanted else None

    def _refuse(self, expected: str) -> InputError:
        if not self._tokens:
            return InputError(f"it ends where {expected} should follow.")
        found = self._tokens[-1]
        hint = " Write * for a product." if found[0].isalnum() or found == "(" else ""
        hint = " Write decimals with a point." if found == "," else hint
        return InputError(f'"{found}" stands where {expected} should.{hint}')

    def whole(self) -> Any:
        value = self._sum()
        if self._tokens:
            raise self._refuse("an operator")
        return value

    def _chain(self, signs: str, operand: Callable[[], Any]) -> Any:
        value = operand()
        while sign := self._take(*signs):
            value = _apply(_OPERATORS[sign], _OPERATORS[sign], value, operand())
        return value

    def _sum(self) -> Any:
        return self._chain("+-", lambda: self._chain("*/", self._signed))

    def _signed(self) -> Any:
        self._depth += 1
        if self._depth > MAX_NESTING:
            raise InputError(f"it is nested deeper than the limit of {MAX_NESTING}.")
        sign = self._take("+", "-")
        value = self._power() if sign is None else self._signed()
        self._depth -= 1
        return -value if sign == "-" else value

    def _power(self) -> Any:
        base = self._atom()
        if not self._take("**", "^"):
            return base
        exponent = self._signed()
        on_variable = isinstance(exponent, float) and not isinstance(base, float)
        if on_variable and abs(exponent) * _degree(base) > MAX_EXPONENT:
            raise InputError(f"a variable is raised to more than the limit of {MAX_EXPONENT}.")
        return _apply(math.pow, operator.pow, base, exponent)

    def _atom(self) -> Any:
        if self._take("("):
            return self._closed(1)[0]
        token = self._tokens[-1] if self._tokens else ""
        if re.match(r"\.?[0-9]", token):
            return _apply(float, float, float(self._tokens.pop()))
        if not NAME.fullmatch(token):
            raise self._refuse("a number or a name")
        self._tokens.pop()
        if token in self._names:
            return self._names[token]
        if not self._take("("):
            raise InputError(f'"{token}" is not defined; {suggest(token, self._names)}')
        if token not in FUNCTIONS:
            raise InputError(f'"{token}" is not an allowed function; {suggest(token, FUNCTIONS)}')
        count, plain, symbolic = FUNCTIONS[token]
        return _apply(plain, symbolic, *self._closed(count))

    def _closed(self, count: int) -> list[Any]:
        values = []
        for mark in "," * (count - 1) + ")":
            values.append(self._sum())
            if not self._take(mark):
                raise self._refuse(f'"{mark}"')
        return values
