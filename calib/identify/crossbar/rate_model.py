"""One neuron's rate in the probe's runs, and its derivatives by every unknown.

This is the model of `calib.model` with its loop open, stated in means over bins. The derivatives
are forward sensitivities. They are right to first order in the bin, and those by a second pole take
the first to be linear. Gauss-Newton tolerates that, since the rates themselves are exact.
"""

from typing import NamedTuple

import numpy as np

from calib.base.arrays import Array
from calib.base.jit import compiled, inlined
from calib.identify.crossbar.runs import spline_weights
from calib.identify.crossbar.terms import (
    ADAPTATION,
    DELAY,
    LEAD,
    LOG_ADAPTATION_TAU,
    LOG_GAIN,
    LOG_LAG,
    NONLINEAR,
    PER_SOMA,
    PER_SYNAPSE,
    REST,
    SECOND_POLE,
)
from calib.model.adaptation import adapt, adapted_currents, settled_state, taken_next
from calib.model.nonlinearity import (
    IN_INFLOW,
    IN_OUTPUT,
    SHUNTING,
    SHUNTING_2,
    inflow_and_speed,
    inflow_slopes,
    local_share,
    output_factor,
    output_slopes,
    shunt_shapes,
    shunted,
)

# For each bin, a synapse gives its output's derivatives by its unknowns and by the two feeds, and
# then that output.
_BY_FEEDS, _OUTPUT = PER_SYNAPSE, PER_SYNAPSE + 2


class NeuronInputs(NamedTuple):
    """The runs as one neuron gets them. Each has a moving feed and a steady one.

    Attributes
    ----------
    starts, shares, bin_width, bins_per_row : as in `Runs`
    receptors, amounts : (runs, 2) of the feeds; an amount is in weight units a second
    directions : (receptors,) which way each drives the neuron; 0 if it does not
    top_rate : in Hz
    """

    starts: Array
    shares: Array
    bin_width: float
    bins_per_row: int
    receptors: Array
    amounts: Array
    directions: Array
    top_rate: float


@inlined
def _pole(tau: float, width: float) -> tuple[float, float]:
    """Return how far a lowpass moves in a bin, and the share of that step that is in its mean."""
    share = -np.expm1(-width / max(tau, 1e-6 * width))
    return share, (1 - share * tau / width) / share


@inlined
def _advance(level: float, change: float, weight: float) -> tuple[float, float]:
    """Return a level at the end of a bin, and the level that lies `weight` of the way there."""
    return level + change, level + weight * change


@compiled
def _run_synapse(
    unknowns: Array,
    lead: float,
    shares: Array,
    moving: float,
    steady: float,
    width: float,
    out: Array,
) -> None:
    """Fill `out`, (_OUTPUT + 1, bins), for a synapse that starts from rest."""
    gain, lag = np.exp(unknowns[LOG_GAIN]), np.exp(unknowns[LOG_LAG])
    fast_tau = lag * (1 - np.sqrt(max(1 - 4 * unknowns[SECOND_POLE], 0))) / 2
    tau = lag - fast_tau
    terms, by_terms = unknowns[NONLINEAR:].reshape(-1, 1), np.zeros(len(IN_INFLOW))
    share, to_mean = _pole(tau, width)
    fast_share, fast_to_mean = _pole(fast_tau, width)
    to_output = to_mean - (unknowns[DELAY] - lead) / width
    per_bin = 1 / width
    state = fast_moving = fast_steady = slope = 0.0
    by_moving = by_steady = by_lag = by_pole = 0.0
    for t in range(len(shares)):
        change = fast_share * (gain * shares[t] - fast_moving)
        fast_moving, unit_moving = _advance(fast_moving, change, fast_to_mean)
        change = fast_share * (gain - fast_steady)
        fast_steady, unit_steady = _advance(fast_steady, change, fast_to_mean)
        drive = moving * unit_moving + steady * unit_steady
        inflow, speed = inflow_and_speed(state, drive, terms, 0)
        local = local_share(share, speed)
        step = local * inflow
        middle = state + step / 2
        state, x = _advance(state, step, to_output)

        # Each derivative obeys the synapse's linearised equation, with a forcing of its own.
        taken, of_inflow = inflow_slopes(middle, drive, terms, 0)
        bend = fast_share * (step * per_bin - slope)
        slope, fast_slope = _advance(slope, bend, fast_to_mean)
        change = local * (taken * unit_moving - speed * by_moving)
        by_moving, x_moving = _advance(by_moving, change, to_output)
        change = local * (taken * unit_steady - speed * by_steady)
        by_steady, x_steady = _advance(by_steady, change, to_output)
        change = local * (-tau * step * per_bin - speed * by_lag)
        by_lag, x_lag = _advance(by_lag, change, to_output)
        change = local * (-lag * lag * bend * per_bin - speed * by_pole)
        by_pole, x_pole = _advance(by_pole, change, to_output)

        factor = output_factor(x, terms, 0)
        steepness, of_output = output_slopes(x, factor, terms, 0)
        for j, place in enumerate(IN_INFLOW):
            change = local * (of_inflow[j] - speed * by_terms[j])
            by_terms[j], x_term = _advance(by_terms[j], change, to_output)
            out[NONLINEAR + place, t] = steepness * x_term
        for j, place in enumerate(IN_OUTPUT):
            out[NONLINEAR + place, t] = of_output[j]
        out[_OUTPUT, t] = x * factor
        out[LOG_GAIN, t] = steepness * (moving * x_moving + steady * x_steady)
        out[LOG_LAG, t] = steepness * (x_lag - fast_tau * fast_slope)
        out[DELAY, t] = -steepness * step * per_bin
        out[SECOND_POLE, t] = steepness * x_pole
        out[_BY_FEEDS, t] = steepness * x_moving
        out[_BY_FEEDS + 1, t] = steepness * x_steady


@compiled
def _multiply(first: Array, second: Array, product: Array) -> None:
    for t in range(len(product)):
        product[t] = first[t] * second[t]


@compiled
def _run_currents(
    synapses: Array, soma: Array, inputs: NeuronInputs, run: int, table: Array
) -> tuple[Array, Array, Array]:
    """Return one run's effective current and the steps of its adaptation, (bins,), and derivatives.

    Those are (unknowns, bins), of the current before adaptation. They are by the synapses'
    unknowns, by the soma's, and then by the amounts of the two feeds. `table` is the adaptation's.
    """
    shares = inputs.shares[inputs.starts[run] : inputs.starts[run + 1]]
    at_soma, directions, terms = synapses.size, inputs.directions, synapses[:, NONLINEAR:]
    derivatives = np.zeros((at_soma + PER_SOMA + 2, len(shares)), np.float32)
    outputs = np.zeros((2, _OUTPUT + 1, len(shares)), np.float32)
    receptors, amounts = inputs.receptors[run], inputs.amounts[run]
    count = 1 if receptors[0] == receptors[1] else 2
    moved, first, second = np.zeros((3, len(shares)))
    for k in range(count):
        r = receptors[k]
        moving, steady = amounts[0] * (k == 0), amounts[1] * (k == count - 1)
        _run_synapse(synapses[r], soma[LEAD], shares, moving, steady, inputs.bin_width, outputs[k])
        output = outputs[k, _OUTPUT]
        direction = directions[r]
        shunting, shunting_2 = terms[r, SHUNTING], terms[r, SHUNTING_2]
        for t in range(len(shares)):
            moved[t] += direction * output[t]
            first[t] += shunting * abs(output[t])
            second[t] += shunting_2 * abs(output[t])

    effective, changes, near, above = np.zeros((4, len(shares)))
    state = settled_state(table, soma[REST : REST + 1])
    share = inputs.bin_width / np.exp(soma[LOG_ADAPTATION_TAU])
    by_net, by_output = derivatives[at_soma + REST], np.zeros(len(shares), np.float32)
    for t in range(len(shares)):
        net, adapted = soma[REST] + moved[t], taken_next(state, 0)
        effective[t], by_net[t] = shunted(net, adapted, first[t], second[t])
        near[t], above[t] = shunt_shapes(net - adapted)
        if soma[ADAPTATION]:
            effective[t] = adapt(table, 0, share, effective[t], state, 0)
            changes[t] = state[1, 0]
    for k in range(count):
        r, own = receptors[k], outputs[k]
        rows = derivatives[r * PER_SYNAPSE :]
        direction = directions[r]
        shunting, shunting_2 = terms[r, SHUNTING], terms[r, SHUNTING_2]
        for t in range(len(shares)):
            by_output[t] = direction * by_net[t] + shunting * near[t] + shunting_2 * above[t]
        for place in range(PER_SYNAPSE):
            _multiply(by_output, own[place], rows[place])
        for t in range(len(shares)):
            rows[NONLINEAR + SHUNTING, t] = near[t] * abs(own[_OUTPUT, t])
            rows[NONLINEAR + SHUNTING_2, t] = above[t] * abs(own[_OUTPUT, t])
            derivatives[at_soma + LEAD, t] -= rows[DELAY, t]
        for feed in range(k, k + 3 - count):
            _multiply(by_output, own[_BY_FEEDS + feed], derivatives[at_soma + PER_SOMA + feed])
    return effective, changes, derivatives


@inlined
def _on_curve(curve: Array, current: float) -> tuple[int, float, float]:
    """Return the point below a current, the share of the way to the next, and the curve's slope."""
    half = (len(curve) - 1) / 2
    position = max((current + 1) * half, 0.0)
    point = min(max(int(position), 0), len(curve) - 2)  # Even for a current that is NaN.
    return point, position - point, (curve[point + 1] - curve[point]) * half * (position > 0)


@compiled
def linearise(
    synapses: Array, soma: Array, curve: Array, inputs: NeuronInputs, columns: Array
) -> tuple[Array, Array, Array]:
    """Return the rates, (rows,), their Jacobian, and the effective currents, (bins,).

    The Jacobian is by those `columns` of the derivatives of `_run_currents`, and then by the curve.
    """
    starts, each, top_rate = inputs.starts, inputs.bins_per_row, inputs.top_rate
    n_given, points = len(columns), len(curve)
    width = n_given + points
    rates = np.zeros(starts[-1] // each + 3)
    jacobian = np.zeros((len(rates), width), np.float32)
    effective = np.empty(starts[-1])
    splines = np.empty((each, 4), np.float32)
    for k in range(each):
        for m, weight in enumerate(spline_weights((k + 0.5) / each)):
            splines[k, m] = weight / each

    strength = soma[ADAPTATION] / top_rate
    table = adapted_currents(curve, strength).reshape(1, points)
    share = inputs.bin_width / np.exp(soma[LOG_ADAPTATION_TAU])
    # Adaptation feeds the rate back, and so every derivative too.
    at_rest = at_strength = at_tau = 0
    for column in columns:
        at_rest += column < synapses.size + REST
        at_strength += column < synapses.size + ADAPTATION
        at_tau += column < synapses.size + LOG_ADAPTATION_TAU
    is_fitted = at_tau > at_strength
    row, fed_back = np.zeros((2, width), np.float32)
    direct = np.zeros(width, np.float32)
    n_dense = width if strength or is_fitted else n_given
    for run in range(len(starts) - 1):
        currents, changes, derivatives = _run_currents(synapses, soma, inputs, run, table)
        point, upper, slope = _on_curve(curve, soma[REST])
        fed_back[:] = 0
        fed_back[at_rest] = strength * slope
        fed_back[n_given + point] = strength * (1 - upper)
        fed_back[n_given + point + 1] = strength * upper
        if is_fitted:
            fed_back[at_strength] = (
                curve[point] + upper * (curve[point + 1] - curve[point])
            ) / top_rate
        for k in range(len(currents)):
            t = starts[run] + k
            effective[t] = currents[k]
            point, upper, slope = _on_curve(curve, effective[t])
            rate = curve[point] + upper * (curve[point + 1] - curve[point])
            below = n_given + point
            for j in range(n_given):
                row[j] = derivatives[columns[j], k]
            if n_dense == width:
                row[n_given:] = 0
                direct[below], direct[below + 1] = strength * (1 - upper), strength * upper
                if is_fitted:
                    direct[at_strength] = rate / top_rate
                adapted = (
                    (table[0, point + 1] - table[0, point]) * (points - 1) / 2 * (effective[t] > -1)
                )
                factor, step = np.float32(1 / (1 - adapted)), np.float32(min(share, 0.2))
                by_net = derivatives[synapses.size + REST, k]
                for j in range(width):
                    lowered = row[j] - by_net * fed_back[j]
                    moved = (lowered + direct[j]) * factor
                    fed_back[j] += step * (moved - lowered - fed_back[j])
                    row[j] = moved
                direct[below] = direct[below + 1] = 0
                if is_fitted:
                    fed_back[at_tau] -= changes[k]
            first_row, weights = t // each, splines[t % each]
            for m in range(4):
                weight, sloped = weights[m], np.float32(weights[m] * slope)
                rates[first_row + m] += weight * rate
                for j in range(n_dense):
                    jacobian[first_row + m, j] += sloped * row[j]
                jacobian[first_row + m, below] += weight * (1 - upper)
                jacobian[first_row + m, below + 1] += weight * upper
    return rates[1:-2], jacobian[1:-2], effective
