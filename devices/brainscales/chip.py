"""An emulated BrainScaleS-2 behind the crossbar contract."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from calib.base.arrays import Array, rank_in_class
from calib.base.errors import InputError
from calib.base.options import bind_options
from devices.analog.drift import mild_drift
from devices.analog.soma_runs import draw_noise, noise_table
from devices.analog.synapses import log_normal
from devices.brainscales import kernel, router
from devices.brainscales.data_sheet import DT, LINK_RATE, RECEPTORS, data_sheet_for, halves_of
from devices.brainscales.options import Options, with_biases
from devices.connection_table import ConnectionTable
from devices.contract import Spikes
from devices.crossbar.biases import Bias, Biases
from devices.crossbar.events import (
    SILENCE,
    Delays,
    Fanout,
    by_source,
    collect_spikes,
    require_connected,
)
from devices.crossbar_arguments import check_connections, check_input_spikes

# From calix.
_REFRACTORY = 2e-6
# The mismatch that is left after calix, from Cramer et al. (2023).
_GAIN_CV, _TAU_CV, _MEMBRANE_CV, _LEAK_DEVIATION = 0.15, 0.05, 0.07, 0.1
# Guessed: the jump of current for one level, and a synapse's mismatch as a share and in levels.
_LEVEL_JUMP = 0.02
_SYNAPSE_CV, _SYNAPSE_LEVELS = 0.05, 0.25
# Before a run, the membranes get so many of their time constants to settle.
_WARM_UP = 3
_FAR_AWAY = 1e4
# The link's load is taken over so many steps.
_LINK_STEPS = 50


class Truth(NamedTuple):
    """Each neuron's mismatch, for tests to score against.

    Attributes
    ----------
    taus, gains : (2, n) factors on each input's time constant and jump
    membrane, leak : (n,) a factor on its time constant, and its voltage
    synapse_factors, synapse_offsets : (n, places), by row or else by receptor and source
    """

    taus: Array
    gains: Array
    membrane: Array
    leak: Array
    synapse_factors: Array
    synapse_offsets: Array


def _draw_truth(options: Options) -> Truth:
    n, size = options.neurons, options.mismatch
    rng, synapse_rng, drift_rng = np.random.default_rng(options.seed).spawn(3)
    drifts = [mild_drift(n, options.temperature, options.age, drift_rng) for _ in RECEPTORS]
    slower, stronger, higher, dead = np.array(drifts).swapaxes(0, 1)
    places = max(router.ROWS, len(RECEPTORS) * (n + options.inputs))
    factors = log_normal(1, options.synapse_mismatch * _SYNAPSE_CV, synapse_rng, n * places)
    return Truth(
        taus=log_normal(1, size * _TAU_CV, rng, 2 * n).reshape(2, n) * slower,
        gains=log_normal(1, size * _GAIN_CV, rng, 2 * n).reshape(2, n) * stronger * (1 - dead),
        membrane=log_normal(1, size * _MEMBRANE_CV, rng, n),
        leak=rng.normal(0, size * _LEAK_DEVIATION, n) - higher[0],
        synapse_factors=factors.reshape(n, places),
        synapse_offsets=synapse_rng.normal(
            0, options.synapse_mismatch * _SYNAPSE_LEVELS, (n, places)
        ),
    )


class BrainScaleSChip:
    """An emulated BrainScaleS-2: 1,000 times faster than biology, with 6-bit weights in rows."""

    def __init__(self, **given: Any) -> None:
        options = self.options = with_biases(bind_options('device "brainscales"', Options, given))
        n = options.neurons
        self.truth = _draw_truth(options)
        taus = [Bias(f"tau_{r}", "tau", 0.3e-6, 30e-6, options.tau, 1, r) for r in RECEPTORS]
        threshold = Bias("threshold", "threshold", 0.1, 1.5, options.threshold, 1)
        strength = Bias("strength", "gain", 0.005, 2, options.strength, n)
        self._biases = Biases([*taus, threshold, strength], n)
        self._rng = np.random.default_rng(options.noise_seed)
        self._connections: Fanout | None = None
        self.info = data_sheet_for(
            options,
            f"brainscales-{options.seed}",
            temperature=options.temperature,
            knobs=tuple(replace(knob, is_slow=True) for knob in self._biases.knobs),
        )

    def set_knobs(self, settings: Mapping[str, Array]) -> None:
        """Set the codes of some knobs."""
        self._biases.set(settings)

    def connect(self, weights: Array) -> None:
        """Route the weights to synapses, if the vendor's router would."""
        table = check_connections(self.info, weights, rows=False)
        synapses = table.targets, self._places(table)
        levels = table.weights + self.options.weight_offset + self.truth.synapse_offsets[synapses]
        worth = levels * self.truth.synapse_factors[synapses]
        self._connections = by_source(self.info, table, worth)

    def _places(self, table: ConnectionTable) -> Array:
        """Return the synapse that each connection gets in its neuron's column.

        With the router, a connection moves to another synapse when others come or go.
        """
        n, n_inputs = self.info.n_neurons, self.info.n_inputs
        if self.options.rows:
            rows = router.route(table, n, n_inputs)
        else:
            rows = rank_in_class(table.targets)
        return rows if self.options.router else table.receptors * (n + n_inputs) + table.sources

    def play(self, inputs: Spikes, steps: int) -> Spikes:
        """Play input spikes from rest and return every spike."""
        connections = require_connected(self._connections)
        inputs = check_input_spikes(replace(self.info, max_input_rate=None), inputs, steps)
        self._require_within_link(inputs)
        options, truth, biases, rng = self.options, self.truth, self._biases, self._rng
        n = options.neurons
        taus = truth.taus * [biases[f"tau_{name}"] for name in RECEPTORS]
        circuits = kernel.Circuits(
            decays=np.exp(-DT / taus).ravel().astype(np.float32),
            leak=truth.leak.astype(np.float32),
            membrane_share=-np.expm1(-DT / options.membrane_tau / truth.membrane).astype(
                np.float32
            ),
            threshold=biases["threshold"].astype(np.float32),
            reset=np.float32(options.reset),
            floor=np.float32(-(options.floor or _FAR_AWAY)),
            saturation=np.float32(options.saturation or _FAR_AWAY),
            compression=np.float32(options.compression),
            refractory=np.float32(_REFRACTORY / DT),
        )
        state = kernel.State(*np.zeros((2, 2 * n), np.float32), *np.zeros((3, n), np.float32))
        state.voltage[:] = rng.uniform(options.reset, biases["threshold"])
        fanout = connections.scaled((_LEVEL_JUMP * biases["strength"] * truth.gains).ravel())
        table = noise_table(n, options.soma_noise * np.sqrt(2 * options.membrane_tau / DT), rng)
        delays = Delays.of(options.delay, options.neuron_delay, DT)

        def run(fanout: Fanout, inputs: Spikes, steps: int) -> Spikes:
            chip = fanout, circuits, draw_noise(table, steps, rng), state
            return collect_spikes(kernel.advance, chip, n, inputs, steps, delays)

        run(fanout.cut(), SILENCE, round(_WARM_UP * options.membrane_tau / DT))
        return run(fanout, inputs, int(steps))

    def _require_within_link(self, inputs: Spikes) -> None:
        """The lines share one link, which may be busier than its rate only for a moment."""
        most = LINK_RATE * DT * _LINK_STEPS / halves_of(self.options)
        if np.bincount(inputs.steps // _LINK_STEPS).max(initial=0) > most:
            raise InputError(
                f"the input lines together carry more than {most / _LINK_STEPS / DT:g} Hz, "
                "which the link would deliver late."
            )

    def close(self) -> None:
        """Forget the weights."""
        self._connections = None
