"""One neuron's rate in the probe's runs, and its derivatives by every unknown.

This is the model of `calib.model` with its loop open, stated in means over bins. Each term brings
its own derivatives, and this file chains them as forward sensitivities. They are right to first
order in the bin. Gauss-Newton tolerates that, since the rates themselves are exact.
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
from calib.model.adaptation import (
    adapt,
    adapt_slopes,
    adapted_currents,
    log_tau_slope,
    settled_slopes,
    settled_state,
    taken_next,
)
from calib.model.nonlinearity import (
    IN_INFLOW,
    IN_OUTPUT,
    IN_SUM,
    inflow_and_speed,
    inflow_slopes,
    local_share,
    output_factor,
    output_slopes,
    shunt_shapes,
    shunt_sizes,
    shunted,
    sum_slopes,
)
from calib.model.second_pole import second_pole_slopes, split_lag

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
    tau, fast_tau = split_lag(lag, unknowns[SECOND_POLE])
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
        of_pole, of_fast_tau = second_pole_slopes(lag, fast_tau, fast_slope, bend * per_bin)
        change = local * (taken * unit_moving - speed * by_moving)
        by_moving, x_moving = _advance(by_moving, change, to_output)
        change = local * (taken * unit_steady - speed * by_steady)
        by_steady, x_steady = _advance(by_steady, change, to_output)
        change = local * (-tau * step * per_bin - speed * by_lag)
        by_lag, x_lag = _advance(by_lag, change, to_output)
        change = local * (of_pole - speed * by_pole)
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
        out[LOG_LAG, t] = steepness * (x_lag + of_fast_tau)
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
    """Return one run's effective current and each `log_tau_slope`, (bins,), and derivatives.

    Those are (unknowns, bins), of the current before adaptation. They are by the synapses'
    unknowns, by the soma's, and then by the amounts of the two feeds. `table` is the adaptation's.
    """
    shares = inputs.shares[inputs.starts[run] : inputs.starts[run + 1]]
    at_soma, directions = synapses.size, inputs.directions
    terms = synapses[:, NONLINEAR:].T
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
        for t in range(len(shares)):
            moved[t] += direction * output[t]
            to_first, to_second = shunt_sizes(output[t], terms, r)
            first[t] += to_first
            second[t] += to_second

    effective, by_log_tau, near, above = np.zeros((4, len(shares)))
    state = settled_state(table, soma[REST : REST + 1])
    share = inputs.bin_width / np.exp(soma[LOG_ADAPTATION_TAU])
    by_net, by_output = derivatives[at_soma + REST], np.zeros(len(shares), np.float32)
    for t in range(len(shares)):
        net, adapted = soma[REST] + moved[t], taken_next(state, 0)
        effective[t], by_net[t] = shunted(net, adapted, first[t], second[t])
        near[t], above[t] = shunt_shapes(net - adapted)
        if soma[ADAPTATION]:
            effective[t] = adapt(table, 0, share, effective[t], state, 0)
            by_log_tau[t] = log_tau_slope(state, 0)
    for k in range(count):
        r, own = receptors[k], outputs[k]
        rows = derivatives[r * PER_SYNAPSE :]
        direction = directions[r]
        for t in range(len(shares)):
            by_size, _ = sum_slopes(own[_OUTPUT, t], near[t], above[t], terms, r)
            by_output[t] = direction * by_net[t] + by_size
        for place in range(PER_SYNAPSE):
            _multiply(by_output, own[place], rows[place])
        for t in range(len(shares)):
            _, of_sum = sum_slopes(own[_OUTPUT, t], near[t], above[t], terms, r)
            for j, place in enumerate(IN_SUM):
                rows[NONLINEAR + place, t] = of_sum[j]
            derivatives[at_soma + LEAD, t] -= rows[DELAY, t]
        for feed in range(k, k + 3 - count):
            _multiply(by_output, own[_BY_FEEDS + feed], derivatives[at_soma + PER_SOMA + feed])
    return effective, by_log_tau, derivatives


@inlined
def _on_curve(curve: Array, current: float) -> tuple[int, float, float, float]:
    """Return the point below a current, the share of the way on, and the rate and its slope."""
    half = (len(curve) - 1) / 2
    position = max((current + 1) * half, 0.0)
    point = min(max(int(position), 0), len(curve) - 2)  # Even for a current that is NaN.
    upper, rise = position - point, curve[point + 1] - curve[point]
    return point, upper, curve[point] + upper * rise, rise * half * (position > 0)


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
    row, of_settled, of_taken = np.zeros((3, width), np.float32)
    n_dense = width if strength or is_fitted else n_given
    for run in range(len(starts) - 1):
        currents, by_log_tau, derivatives = _run_currents(synapses, soma, inputs, run, table)
        point, upper, rate, slope = _on_curve(curve, soma[REST])
        below = n_given + point
        of_taken[:] = 0
        of_taken[at_rest] = strength * slope
        by_strength, of_taken[below], of_taken[below + 1] = settled_slopes(strength, rate, upper)
        if is_fitted:
            of_taken[at_strength] = by_strength / top_rate
        for k in range(len(currents)):
            t = starts[run] + k
            effective[t] = currents[k]
            point, upper, rate, slope = _on_curve(curve, effective[t])
            below = n_given + point
            for j in range(n_given):
                row[j] = derivatives[columns[j], k]
            if n_dense == width:
                row[n_given:] = 0
                by_strength, by_below, by_above = settled_slopes(strength, rate, upper)
                of_settled[below], of_settled[below + 1] = by_below, by_above
                if is_fitted:
                    of_settled[at_strength] = by_strength / top_rate
                steepness = _on_curve(table[0], effective[t])[3]
                by_net = derivatives[synapses.size + REST, k]
                adapt_slopes(steepness, share, by_net, row, of_settled, of_taken)
                of_settled[below] = of_settled[below + 1] = 0
                if is_fitted:
                    of_taken[at_tau] += by_log_tau[k]
            first_row, weights = t // each, splines[t % each]
            for m in range(4):
                weight, sloped = weights[m], np.float32(weights[m] * slope)
                rates[first_row + m] += weight * rate
                for j in range(n_dense):
                    jacobian[first_row + m, j] += sloped * row[j]
                jacobian[first_row + m, below] += weight * (1 - upper)
                jacobian[first_row + m, below + 1] += weight * upper
    return rates[1:-2], jacobian[1:-2], effective
