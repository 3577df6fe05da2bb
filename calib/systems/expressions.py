"""Systems written as expressions: evaluating their trees, and differentiating them with sympy."""

import functools
import operator
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import sympy

from calib.base.arrays import Array
from calib.base.errors import InputError, require_range
from calib.systems.base import MAX_STATES
from calib.systems.nonlinear import NonlinearSystem
from calib.systems.parser import FUNCTIONS, NAME, parse
from calib.theory.nonlinear import symbolic_derivatives

MAX_TOTAL_LENGTH = 20_000
# Each derivative is several times the last. Past this many nodes they are taken numerically.
_MAX_NODES = 1500

_NUMPY: dict[str, Callable[..., Any]] = {
    **{name: getattr(np, name) for name in FUNCTIONS if name not in ("min", "max")},
    "Abs": np.abs,
    "Pow": np.power,
    "Add": lambda *terms: functools.reduce(operator.add, terms),
    "Mul": lambda *factors: functools.reduce(operator.mul, factors),
    "DiracDelta": lambda x, *_: 0 * x,
}


def _evaluator(tree: Any, positions: Mapping[Any, int]) -> Callable[[Sequence[Any]], Any]:
    """Return a function of the symbols' values, built from the whitelist and not from source."""
    if tree.is_Symbol:
        return operator.itemgetter(positions[tree])
    if not tree.free_symbols:
        constant = float(tree)
        return lambda _: constant
    if tree.func.__name__ not in _NUMPY:
        raise NotImplementedError(tree.func.__name__)
    function = _NUMPY[tree.func.__name__]
    parts = [_evaluator(part, positions) for part in tree.args]
    return lambda values: function(*[part(values) for part in parts])


def _field(trees: Sequence[Any], symbols: Sequence[Any]) -> Callable[..., Array]:
    """Return a function from arrays (points, ...) that hold `symbols` to (points, trees)."""
    parts = [_evaluator(tree, {symbol: i for i, symbol in enumerate(symbols)}) for tree in trees]

    def evaluate(*arrays: Array) -> Array:
        count = len(arrays[0])
        # Arithmetic on scalars is far quicker than on arrays of one.
        values = [value for array in arrays for value in (array[0] if count == 1 else array.T)]
        result = np.empty((count, len(parts)))
        for i, part in enumerate(parts):
            result[:, i] = part(values)
        return result

    return evaluate


def _names(key: str, values: Any, most: int = MAX_STATES) -> list[str]:
    """Return a list of names or expressions; a number stands for itself."""
    values = [values] if isinstance(values, str) else values
    if not isinstance(values, list | tuple) or len(values) > most:
        raise InputError(f"{key} must be a list of at most {most} strings.")
    if not all(type(value) in (str, int, float) for value in values):
        raise InputError(f"{key} must hold only strings.")
    return [str(value).strip() for value in values]


class ExpressionSystem(NonlinearSystem):
    """A system whose derivatives are expressions of named states, inputs and parameters.

    Parameters
    ----------
    derivatives : dx/dt for each state or, if `dt` is given, its next value
    outputs : expressions too; the states by default
    parameters : numbers, or expressions of the parameters before them
    """

    def __init__(
        self,
        state: Sequence[str],
        derivatives: Sequence[str],
        inputs: Sequence[str] = (),
        outputs: Sequence[str] | None = None,
        parameters: Mapping[str, float | str] | None = None,
        **common: Any,
    ) -> None:
        if not isinstance(parameters or {}, Mapping):
            raise InputError("parameters must be a table of names and values.")
        state = _names("state", state)
        inputs = _names("inputs", inputs)
        parameters = dict(parameters or {})
        derivatives = _names("derivatives", derivatives)
        outputs = state if outputs is None else _names("outputs", outputs)
        texts = [*derivatives, *outputs, *_names("parameters", list(parameters.values()), 1024)]
        require_range("the length of all expressions", sum(map(len, texts)), 0, MAX_TOTAL_LENGTH)
        if len(derivatives) != len(state):
            raise InputError(f"there are {len(state)} states but {len(derivatives)} derivatives.")
        all_names = [*state, *inputs, *parameters]
        for name in all_names:
            if not NAME.fullmatch(name) or name in FUNCTIONS or all_names.count(name) > 1:
                raise InputError(
                    f'"{name}" is not a name, is that of a function, or is used twice.'
                )
        names: dict[str, Any] = {}
        for name, value in parameters.items():
            names[name] = float(parse(str(value), names))
        self._states = [sympy.Symbol(name, real=True) for name in state]
        self._inputs = inputs
        symbols = [*self._states, *self._input_symbols(0)]
        names |= dict(zip(all_names, symbols))
        self._trees = [parse(text, names) for text in derivatives]
        self._known_derivatives = [self._states, self._trees]
        self._source = {
            "state": state,
            "derivatives": derivatives,
            "inputs": inputs,
            "outputs": outputs,
            "parameters": parameters,
        }
        try:
            field = _field(self._trees, symbols)
            output = _field([parse(text, names) for text in outputs], symbols)
        except NotImplementedError as error:
            raise InputError(f"an expression is not real everywhere: it needs {error}.") from error
        self._analyse(field, output, len(state), len(inputs), **common)
        self.input_names = inputs

    def _input_symbols(self, j: int) -> list[Any]:
        """Return the symbols for derivative j of the inputs or, in discrete time, look-ahead j."""
        return [sympy.Symbol(name + "'" * j, real=True) for name in self._inputs]

    def symbolic(self, order: int) -> list[list[Any]] | None:
        """Return x^(i) for i = 0..order or, in discrete time, x[t + i].

        Returns None if the expressions grow too large.
        """
        known = self._known_derivatives
        while len(known) <= order:
            last = known[-1]
            nodes = sum(1 for tree in last for _ in sympy.preorder_traversal(tree))
            # Substituting a map into itself about squares its size.
            if nodes > _MAX_NODES or (self.dt and nodes**2 > 50 * _MAX_NODES):
                return None
            inputs = [self._input_symbols(j) for j in range(len(known))]
            if self.dt:
                later = dict(zip([*self._states, *inputs[0]], [*last, *inputs[-1]]))
                known.append([tree.xreplace(later) for tree in self._trees])
            else:
                known.append(symbolic_derivatives(self._trees, self._states, inputs, last))
        return known[: order + 1]

    def derivatives(self, states: Array, inputs: Array, order: int) -> Array:
        trees = None if self.dt else self.symbolic(order)
        symbols = [*self._states, *(s for j in range(order) for s in self._input_symbols(j))]
        try:
            fields = [_field(row, symbols) for row in trees or ()]
        except NotImplementedError:  # Sympy has no closed form for this derivative.
            fields = []
        if not fields:
            return super().derivatives(states, inputs, order)
        return np.stack([field(states, *inputs[:order]) for field in fields], 1)

    def stored_task(self, dt: float) -> None:
        return None

    def stored_ideal(self, dt: float) -> None:
        return None

    def describe(self) -> dict[str, Any]:
        described = super().describe()
        for size in ("n_states", "n_inputs", "n_outputs"):
            del described[size]
        return described | self._source | {"kind": "expressions"}
