"""Running one node's own code over a whole run."""

import copy
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import nengo
import numpy as np

from calib.base.arrays import Array, block_means
from calib.base.errors import CalibError, InputError, error_summary
from calib.nengo_io.links import Unit
from calib.nengo_io.origins import name_of

# Functions of an input are called once in each of Nengo's default steps, which many of them assume.
_DEFAULT_STEP = 1e-3
_LEAST_CALLS = 100


def run_source(unit: Unit, steps: int, dt: float, rng: np.random.RandomState) -> Array:
    """Return (steps, size), the output of a node that has no input."""
    if isinstance(unit.output, np.ndarray):
        return np.tile(unit.output.astype(float), (steps, 1))
    return _call(unit, dt * np.arange(1, steps + 1), None, dt, rng)


def run_code(unit: Unit, inputs: Array, dt: float, rng: np.random.RandomState) -> Array:
    """Return (steps, size), the output of a node for `inputs`, (steps, size_in)."""
    times = dt * np.arange(1, len(inputs) + 1)
    block = min(round(_DEFAULT_STEP / dt), len(inputs) // _LEAST_CALLS)
    if block <= 1 or isinstance(unit.output, nengo.Process):
        return _call(unit, times, inputs, dt, rng)
    ends = times[block - 1 :: block]
    outputs = _call(unit, ends, block_means(inputs, block), block * dt, rng)
    middles = ends - (block - 1) * dt / 2
    return np.column_stack([np.interp(times, middles, column) for column in outputs.T])


def _call(
    unit: Unit, times: Array, inputs: Array | None, dt: float, rng: np.random.RandomState
) -> Array:
    return call_each(unit, _fresh_step(unit, dt, rng), times, inputs)


def call_each(unit: Unit, step: Callable[..., Any], times: Array, inputs: Array | None) -> Array:
    """Return (times, size), what a node's `step` gives at each of those."""
    outputs = np.zeros((len(times), unit.size_out))
    with _naming_failure(unit):
        for row, time in enumerate(times.tolist()):
            value = step(time) if inputs is None else step(time, inputs[row].copy())
            outputs[row] = value if unit.size_out else 0
    if not np.isfinite(outputs).all():
        raise InputError(f"{name_of(unit.origin)} returned a value that is not a finite number.")
    return outputs


@contextmanager
def _naming_failure(unit: Unit) -> Iterator[None]:
    try:
        yield
    except CalibError:
        raise
    except (Exception, SystemExit) as error:
        raise InputError(f"{name_of(unit.origin)} failed: {error_summary(error)}") from error


def live_step(unit: Unit, dt: float, rng: np.random.RandomState) -> Callable[..., Any]:
    """Return a node's own function, or a new step of its process."""
    output = unit.output
    if isinstance(output, nengo.Process):
        shapes = (unit.size_in,), (unit.size_out,)
        with _naming_failure(unit):
            state = output.make_state(*shapes, dt)
            return output.make_step(*shapes, dt, output.get_rng(rng), state)
    return output if callable(output) else lambda _: output


def _fresh_step(unit: Unit, dt: float, rng: np.random.RandomState) -> Callable[..., Any]:
    """Return the function for one run, which starts from the state that the script left."""
    output = unit.output
    if isinstance(output, nengo.Process):
        return live_step(unit, dt, rng)
    owner = getattr(output, "__self__", output)
    # An object of the user's may keep state. Nengo's own keep none, and hold the whole model.
    if type(owner).__module__.partition(".")[0] in ("builtins", "functools", "nengo", "nengo_spa"):
        return output
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return copy.deepcopy(output)
    except Exception:
        return output
