"""The paper's mappings for one stated synapse, with no chip."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from calib.base.arrays import Array
from calib.base.errors import InputError, require_range
from calib.base.progress import warn
from calib.jobs.systems import SystemLike, load_system
from calib.systems.base import System
from calib.systems.delayed_loop import (
    LARGE_ERROR,
    is_pure_delay,
    lambert_mapping,
    mapping_error,
    task_band,
)
from calib.systems.field import FieldSystem
from calib.systems.linear import LinearSystem
from calib.systems.numbers import as_numbers
from calib.theory.lambert import DelayedLowpass
from calib.theory.mapping import Mapping, map_linear, zero_order_hold
from calib.theory.nonlinear import look_ahead
from calib.theory.synapse import SynapseModel, lowpass_coefficients

MAX_COEFFICIENTS = 256


@dataclass(frozen=True, eq=False)
class MappedSystem:
    """A system mapped onto a synapse.

    Attributes
    ----------
    mapping : the matrices, for a linear system
    function : the drive for each state as text, for a system of expressions
    coefficients : of the synapse's polynomial form, if the mapping used one
    band : in Hz, up to which that form, or the Lambert-W substitution, holds
    poles : of the closed loop, in s (or in z, with a time step)
    frequencies, errors : |F^H(1 / H) - F| where the mapping is approximate
    """

    mapping: Mapping | None = None
    function: tuple[str, ...] = ()
    coefficients: Array | None = None
    band: float | None = None
    poles: Array | None = None
    stable: bool | None = None
    frequencies: Array | None = None
    errors: Array | None = None


def map_system(
    system: SystemLike,
    synapse: Any,
    *,
    dt: float | None = None,
    order: int | None = None,
    at_dc: bool = False,
) -> MappedSystem:
    """Map a system onto one synapse.

    Parameters
    ----------
    system : a built-in with options, a file, or a system object
    synapse : coefficients c_0..c_k (those of z, with `dt`), or a `SynapseModel`. A lowpass with a
        delay is mapped by Lambert W unless `order` is given; any other by its Pade form.
    dt : discretise the system by zero-order hold
    order : of the Pade form
    at_dc : expand a pure delay's series about 0 Hz, and not where the paper does

    Returns
    -------
    A `MappedSystem`.

    Raises
    ------
    InputError : if the synapse is malformed, or a nonlinear system's drive has no closed form

    Examples
    --------
    For a lowpass, this is Principle III: the feedback is tau A + I, and the input gets tau B.

    >>> mapping = calib.map_system("integrator", [1, 0.1]).mapping
    >>> mapping.a, mapping.b
    (array([[1.]]), array([[0.1]]))
    """
    system = load_system(system)
    dt = system.dt if dt is None else dt
    if dt is not None:
        require_range("dt", dt, 1e-12)
        system.require_step(dt)
    model = synapse if isinstance(synapse, SynapseModel) else None
    if model is None:
        coefficients = np.trim_zeros(as_numbers("the coefficients", synapse).ravel(), "b")
    elif dt is not None:
        coefficients = _in_z(model, dt)
    elif model.delay and order is None and _is_lowpass(model) and isinstance(system, LinearSystem):
        return _by_lambert(system, DelayedLowpass(model.time_constants[0], model.delay), at_dc)
    else:
        if order is None:
            is_all_pole = not model.pulse and not model.delay and len(model.numerator) == 1
            order = max(len(model.time_constants), 1 if is_all_pole else 2)
        require_range("order", order, 1, 32)
        coefficients = model.coefficients(order)
    if not 2 <= len(coefficients) <= MAX_COEFFICIENTS:
        raise InputError(
            f"a synapse needs 2 to {MAX_COEFFICIENTS} coefficients, lowest power first."
        )
    band = model.band(len(coefficients) - 1) if model and dt is None else None
    if band is not None and band < system.fastest_pole / (2 * np.pi):
        warn(f"the synapse's polynomial form holds only up to {band:.3g} Hz; raise its order.")
    if isinstance(system, LinearSystem):
        return _by_polynomial(system, coefficients, dt, band)
    return MappedSystem(
        function=_drive_text(system, coefficients, dt), coefficients=coefficients, band=band
    )


def _is_lowpass(model: SynapseModel) -> bool:
    """Return whether the synapse is one pole of unit gain, with nothing else but any delay."""
    bare = SynapseModel(model.time_constants, delay=model.delay)
    return len(model.time_constants) == 1 and model == bare


def _in_z(model: SynapseModel, dt: float) -> Array:
    steps = model.delay / dt
    if not _is_lowpass(model) or abs(steps - round(steps)) > 1e-6 or not model.time_constants[0]:
        raise InputError(
            "with a time step, give coefficients of z, or one lowpass and whole steps of delay."
        )
    require_range("the delay in steps", steps, 0, MAX_COEFFICIENTS - 2)
    return np.pad(lowpass_coefficients(model.time_constants[0], dt), (round(steps), 0))


def _by_polynomial(
    system: LinearSystem, coefficients: Array, dt: float | None, band: float | None
) -> MappedSystem:
    a, b = (system.a, system.b) if dt is None else zero_order_hold(system.a, system.b, dt)
    with np.errstate(all="ignore"):
        mapping = map_linear(a, b, system.c, system.d, coefficients, discrete=dt is not None)
    if not (np.isfinite(mapping.a).all() and np.isfinite(mapping.b_derivatives).all()):
        raise InputError("the mapped matrices overflow; check the coefficients and their units.")
    # Each mode brings every root of c(s) = c(mode): itself, and k - 1 more.
    modes = np.linalg.eigvals(a).astype(complex)
    others = [np.roots(np.polydiv(coefficients[::-1] + 0j, [1, -mode])[0]) for mode in modes]
    poles = np.concatenate([modes, *others])
    growth = np.abs(poles) - 1 if dt else poles.real / (np.abs(poles).max() + 1e-300)
    if growth[len(modes) :].max(initial=-1) > 1e-9:
        warn(f"the synapse adds unstable poles to the loop; {system.name} is too fast for it.")
    return MappedSystem(mapping, (), coefficients, band, poles, bool(growth.max() <= 1e-9))


def _by_lambert(system: LinearSystem, synapse: DelayedLowpass, at_dc: bool) -> MappedSystem:
    mapping = lambert_mapping(system, synapse, at_dc)
    top = task_band(system)
    hertz = top * np.linspace(0, 1.5, 7)
    # F is infinite at a pole on the axis, as an integrator's or an oscillator's is.
    hertz = hertz[np.abs(2j * np.pi * hertz[:, None] - system.poles()).min(1) > 1e-6 * top]
    errors = mapping_error(system, mapping, synapse, hertz)
    poles = synapse.poles(mapping)
    sizes = np.abs(system.response(2j * np.pi * hertz)).max(initial=1e-300)
    if (worst := errors[hertz <= top].max(initial=0)) > LARGE_ERROR * sizes:
        advice = "; try --at-dc" if is_pure_delay(system) and not at_dc else ""
        warn(f"the mapping is off by up to {worst:.2g} below {top:g} Hz{advice}.")
    outside = not (is_pure_delay(system) or synapse.on_principal_branch(system.poles()).all())
    if outside or top > synapse.band:
        warn(
            f"the Lambert-W substitution holds only up to {synapse.band:.3g} Hz "
            f"and for poles on its principal branch, and {system.name} goes beyond that."
        )
    stable = bool(poles.real.max() <= 1e-9 / synapse.tau)
    if not stable and system.poles().real.max() <= 1e-9 / synapse.tau:
        warn(f"the loop is unstable: it has a pole that grows at {poles.real.max():.3g}/s.")
    return MappedSystem(mapping, (), None, synapse.band, poles, stable, hertz, errors)


def _drive_text(system: System, coefficients: Array, dt: float | None) -> tuple[str, ...]:
    import sympy

    from calib.systems.expressions import ExpressionSystem

    rows = None
    if isinstance(system, ExpressionSystem) and dt == system.dt:
        rows = system.symbolic(len(coefficients) - 1)
    if rows is None:
        raise InputError(
            f"the drive for {system.name} has no short closed form with this synapse; "
            "calib.synapse_drive computes its values."
        )
    drives = (sum(float(c) * x for c, x in zip(coefficients, column)) for column in zip(*rows))
    return tuple(sympy.sstr(drive, full_prec=False) for drive in drives)


def synapse_drive(
    system: SystemLike,
    coefficients: Any,
    states: Any,
    inputs: Any = None,
    *,
    later: Any = (),
    dt: float | None = None,
) -> Array:
    """Return the drive that makes a synapse's output follow a system: the paper's two theorems.

    Parameters
    ----------
    system : a built-in with options, a file, or a system object
    coefficients : (..., k + 1) of s or, with `dt`, of z; one row for each of several synapses
    states, inputs : (points, d) and (points, q)
    later : (j, points, q), the inputs' derivatives or, with `dt`, their next values. Those not
        given are as for a held input.
    dt : the time step, for a synapse in discrete time

    Returns
    -------
    (..., points, d), the drive for each synapse at each point.

    Raises
    ------
    InputError : if the shapes do not fit the system, or it has no equations

    Examples
    --------
    An integrator behind a 100 ms lowpass needs x + 0.1 u.

    >>> calib.synapse_drive("integrator", [1, 0.1], states=[[0.5]], inputs=[[2.0]])
    array([[0.7]])
    """
    system = load_system(system)
    c = as_numbers("the coefficients", coefficients)
    order = c.shape[-1] - 1
    x = np.atleast_2d(as_numbers("states", states))
    dt = system.dt if dt is None else dt
    first = np.zeros((len(x), system.n_inputs)) if inputs is None else inputs
    known = [np.atleast_2d(as_numbers("inputs", values)) for values in (first, *later)]
    if x.shape[1] != system.n_states or any(u.shape != (len(x), system.n_inputs) for u in known):
        raise InputError(
            f"states must be (points, {system.n_states}) and inputs (points, {system.n_inputs})."
        )
    # A held input keeps its value in later steps, and has no derivatives.
    held = known[-1] if dt else np.zeros_like(known[-1])
    u = np.array([*known, *[held] * order])[: max(order, 1)]
    if isinstance(system, FieldSystem):
        terms = system.future_states(x, u, order, dt) if dt else system.derivatives(x, u, order)
    elif isinstance(system, LinearSystem):
        a, b = zero_order_hold(system.a, system.b, dt) if dt else (system.a, system.b)
        # In s as in z, each term is A times the one before, plus B times the next input term.
        terms = look_ahead(lambda x, u: x @ a.T + u @ b.T, x, u, order)
    else:
        raise InputError(f"{system.name} has no equations to differentiate.")
    return np.einsum("...k,pkd->...pd", c, terms)
