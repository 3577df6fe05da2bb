"""The `analog` device: the emulated chip behind the driver contract."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from calib.base.arrays import Array, ceil_divide
from calib.base.options import bind_options
from devices.analog.circuit import Circuit, Truth
from devices.analog.drift import (
    REFERENCE_TEMPERATURE,
    drifted,
    steeply_drifted,
    with_faults,
    with_shifted_few,
)
from devices.analog.knobs import Registers, with_far_thresholds, with_higher_thresholds
from devices.analog.options import READOUTS, Options, signature_of, with_preset
from devices.analog.somas import draw_somas
from devices.analog.synapses import draw_synapses
from devices.arguments import check_inputs, check_trace, check_weights
from devices.contract import Spikes, Weights
from devices.data_sheets import DeviceInfo
from devices.rounding import round_weights


class AnalogChip:
    """An emulated mixed-signal chip with mismatched synapses and somas."""

    __signature__ = signature_of("default")

    def __init__(self, **given: Any) -> None:
        options = self.options = with_preset(bind_options('device "analog"', Options, given))
        # Separate streams, so that changing one part of the chip leaves the others as they were.
        streams = np.random.default_rng(options.seed).spawn(6)
        synapse_rng, soma_rng, fault_rng, offset_rng, drift_rng, knob_rng = streams
        n = options.neurons
        sound = Truth(
            synapses=draw_synapses(options, synapse_rng),
            somas=with_far_thresholds(
                draw_somas(options.soma, n, soma_rng), options.out_of_range, soma_rng
            ),
            faulty=np.zeros(n, bool),
        )
        as_made = with_faults(sound, options.faults, fault_rng)
        self.truth = _as_it_is_now(as_made, options, drift_rng)
        self._untrimmed = self.truth
        self._registers = Registers(
            [None], n, options.knobs * options.knob_bits, options.knob_group, knob_rng
        )
        self._offsets = options.offset * offset_rng.standard_normal(n)
        self._noise_rng = np.random.default_rng(options.noise_seed)
        self._circuit = Circuit(options, self.truth, self._offsets, self._noise_rng)
        self._weights: Weights | None = None
        family = "analog" if options.preset == "default" else options.preset
        mean_tau = options.tau
        if options.synapses is not None:
            family += f"-{Path(options.synapses).stem}"
            mean_tau = float(np.mean(sound.synapses.tau1))
        self.info = DeviceInfo(
            board_id=options.board_id or f"{family}-{options.seed}",
            n_neurons=n,
            dt=options.dt,
            nominal_tau=options.nominal_tau or mean_tau,
            signals=READOUTS[options.readout],
            drive_limit=options.drive_limit,
            weight_bits=options.weight_bits,
            max_traces=options.max_traces,
            temperature=options.temperature,
            max_steps=options.max_steps,
            max_channels=options.max_channels,
            input_limit=options.input_limit,
            knobs=self._registers.knobs,
        )

    def set_knobs(self, settings: Mapping[str, Array]) -> None:
        """Set the codes of some knobs."""
        turned = self._registers.set(settings)
        synapses, somas = self._untrimmed.synapses, self._untrimmed.somas
        self.truth = replace(
            self._untrimmed,
            synapses=replace(
                synapses, tau1=synapses.tau1 * turned.taus[0], gain=synapses.gain * turned.gains[0]
            ),
            somas=with_higher_thresholds(somas, turned.thresholds),
        )
        self._circuit = Circuit(self.options, self.truth, self._offsets, self._noise_rng)

    def deploy(self, weights: Weights) -> None:
        """Program the weights, rounded if the chip has `weight_bits`."""
        check_weights(self.info, weights)
        bits = self.info.weight_bits
        self._weights = round_weights(weights, bits) if bits else weights

    def run(self, inputs: Array) -> Spikes:
        """Play `inputs` from rest and return every spike."""
        return self._circuit.run(*check_inputs(self.info, self._weights, inputs))

    def trace(
        self, inputs: Array, signal: str, neurons: Sequence[int] | Array, every: int = 1
    ) -> Array:
        """Play `inputs` from rest and read a signal through the ADC."""
        weights, inputs = check_inputs(self.info, self._weights, inputs)
        chosen = check_trace(self.info, signal, neurons, every)
        if not len(chosen):
            return np.empty((ceil_divide(len(inputs), every), 0), np.float32)
        return self._circuit.trace(weights, inputs, signal, chosen, int(every))

    def close(self) -> None:
        """Forget the weights."""
        self._weights = None


def _as_it_is_now(as_made: Truth, options: Options, rng: np.random.Generator) -> Truth:
    if options.drift == "steep":
        aged = drifted(as_made, REFERENCE_TEMPERATURE, options.age, rng)
        now = steeply_drifted(aged, options.temperature, rng)
    else:
        now = drifted(as_made, options.temperature, options.age, rng)
    return with_shifted_few(now, options.shifted, rng)


def braindrop(**given: Any) -> AnalogChip:
    """The emulated chip with Braindrop's published synapses, showing only spikes."""
    return AnalogChip(**({"preset": "braindrop"} | given))


braindrop.__signature__ = signature_of("braindrop")  # type: ignore[attr-defined]
