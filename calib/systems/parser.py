"""Parsing users' expressions into sympy trees.

Python's parser settles the precedence. Its tree is only read: nothing is compiled or evaluated.
"""

import ast
import math
import operator
import re
from collections.abc import Callable, Mapping
from typing import Any

import sympy

from calib.base.errors import InputError
from calib.base.specs import suggest
from calib.base.text import counted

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
_NUMBER = re.compile(r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?")
_TOKEN = re.compile(rf"{_NUMBER.pattern}|{NAME.pattern}|\*\*|\S")
_PUNCTUATION = ("+", "-", "*", "/", "**", "(", ")", ",")
_TYPOGRAPHY = str.maketrans(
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
_ARITHMETIC = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
}

_DECIMALS_HINT = "Write decimals with a point."


def parse(text: str, names: Mapping[str, Any]) -> Any:
    """Return the sympy expression for `text`. `names` holds symbols, and floats for parameters."""
    if len(text) > MAX_LENGTH:
        raise InputError(f"an expression is longer than the limit of {MAX_LENGTH} characters.")
    try:
        source, operands = _tokenise(text, CONSTANTS | dict(names))
        result = _symbolic(_value(_syntax_tree(source), operands))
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


def _tokenise(text: str, names: Mapping[str, Any]) -> tuple[str, dict[str, Any]]:
    """Return `text` as Python source, and what each placeholder in that source stands for.

    Numbers and names become placeholders, so that `lambda` is a name and `0x10` is no number.
    """
    tokens = _TOKEN.findall(text.translate(_TYPOGRAPHY).replace("^", "**"))
    source = []
    operands: dict[str, Any] = {}
    depth = 0
    after_operand = False
    for token, following in zip(tokens, [*tokens[1:], ""]):
        is_number = bool(_NUMBER.fullmatch(token))
        is_name = bool(NAME.fullmatch(token))
        if after_operand and (is_number or is_name or token == "("):
            raise InputError(f'"{token}" stands where an operator should. Write * for a product.')
        after_operand = is_number or token in names or token == ")"
        if is_number or token in names:
            source.append(f"_{len(operands)}")
            operands[source[-1]] = _apply(float, float, float(token)) if is_number else names[token]
            continue
        if is_name and following != "(":
            raise InputError(f'"{token}" is not defined; {suggest(token, names)}')
        if is_name and token not in FUNCTIONS:
            raise InputError(f'"{token}" is not an allowed function; {suggest(token, FUNCTIONS)}')
        if not is_name and token not in _PUNCTUATION:
            raise InputError(f'"{token}" is not a number, a name or an operator.')
        depth += {"(": 1, ")": -1}.get(token, 0)
        _require_shallow(depth)
        source.append(token)
    return " ".join(source), operands


def _require_shallow(depth: int) -> None:
    if depth > MAX_NESTING:
        raise InputError(f"it is nested deeper than the limit of {MAX_NESTING}.")


def _syntax_tree(source: str) -> ast.expr:
    try:
        return ast.parse(source, mode="eval").body
    except SyntaxError:
        if source.count("(") != source.count(")"):
            raise InputError("its brackets do not match.") from None
        raise InputError("an operator lacks a number or a name.") from None
    except (RecursionError, MemoryError):  # How Python's parser refuses deep nesting.
        raise InputError(f"it is nested deeper than the limit of {MAX_NESTING}.") from None


def _value(node: ast.expr, operands: Mapping[str, Any], depth: int = 0) -> Any:
    """Return a float or a sympy tree. `depth` counts the signs and powers above `node`."""
    _require_shallow(depth)
    match node:
        case ast.Name():
            return operands[node.id]
        case ast.UnaryOp():
            value = _value(node.operand, operands, depth + 1)
            return -value if isinstance(node.op, ast.USub) else value
        case ast.BinOp(op=ast.Pow()):
            base = _value(node.left, operands, depth)
            return _power(base, _value(node.right, operands, depth + 1))
        case ast.BinOp():
            return _chain(node, operands, depth)
        case ast.Call(func=ast.Name(id=name), keywords=[]):
            count, plain, symbolic = FUNCTIONS[name]
            if len(node.args) != count:
                raise InputError(f"{name} takes {counted(count, 'argument')}. {_DECIMALS_HINT}")
            return _apply(plain, symbolic, *(_value(part, operands, depth) for part in node.args))
        case ast.Tuple(elts=[_, *_]):
            raise InputError(f'"," stands where an operator should. {_DECIMALS_HINT}')
    raise InputError("an operator or a bracket lacks a number or a name.")


def _chain(node: ast.expr, operands: Mapping[str, Any], depth: int) -> Any:
    """Fold a + b * c - d... in a loop, since a long sum is a tree as deep as it is long."""
    steps = []
    while isinstance(node, ast.BinOp) and type(node.op) in _ARITHMETIC:
        steps.append((_ARITHMETIC[type(node.op)], node.right))
        node = node.left
    value = _value(node, operands, depth)
    for operation, right in reversed(steps):
        value = _apply(operation, operation, value, _value(right, operands, depth))
    return value


def _power(base: Any, exponent: Any) -> Any:
    raises_a_variable = isinstance(exponent, float) and not isinstance(base, float)
    if raises_a_variable and abs(exponent) * _degree(base) > MAX_EXPONENT:
        raise InputError(f"a variable is raised to more than the limit of {MAX_EXPONENT}.")
    return _apply(math.pow, operator.pow, base, exponent)
