"""The `analog` device: the emulated chip behind the driver contract."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from calib.base.arrays import Array
from calib.base.options import bind_options
from devices.analog.circuit import Circuit, Truth
from devices.analog.drift import drifted
from devices.analog.options import READOUTS, Options, signature_of, with_preset
from devices.analog.somas import draw_somas
from devices.analog.synapses import draw_synapses
from devices.arguments import check_inputs, check_trace, check_weights
from devices.contract import DeviceInfo, Spikes, Weights
from devices.rounding import round_weights


class AnalogChip:
    """An emulated mixed-signal chip with mismatched synapses and somas."""

    __signature__ = signature_of("default")

    def __init__(self, **given: Any) -> None:
        options = self.options = with_preset(bind_options('device "analog"', Options, given))
        # Separate streams, so that changing one part of the chip leaves the others as they were.
        synapses, somas, faults, offsets, fates = np.random.default_rng(options.seed).spawn(5)
        n = options.neurons
        sound = Truth(
            draw_synapses(options, synapses), draw_somas(options.soma, n, somas), np.zeros(n, bool)
        )
        made = _with_faults(sound, options.faults, faults)
        self.truth = drifted(made, options.temperature, options.age, fates)
        self._circuit = Circuit(options, self.truth, options.offset * offsets.standard_normal(n))
        self._weights: Weights | None = None
        family = "analog" if options.preset == "default" else options.preset
        typical = options.tau
        if options.synapses is not None:
            family += f"-{Path(options.synapses).stem}"
            typical = float(np.mean(sound.synapses.tau1))
        self.info = DeviceInfo(
            board_id=options.board_id or f"{family}-{options.seed}",
            n_neurons=n,
            dt=options.dt,
            nominal_tau=options.nominal_tau or typical,
            signals=READOUTS[options.readout],
            drive_limit=options.drive_limit,
            weight_bits=options.weight_bits,
            max_traces=options.max_traces,
            temperature=options.temperature,
        )

    def deploy(self, weights: Weights) -> None:
        """Program the weights, rounded if the chip has `weight_bits`."""
        check_weights(self.info, weights)
        bits = self.info.weight_bits
        self._weights = round_weights(weights, bits) if bits else weights

    def run(self, inputs: Array) -> Spikes:
        """Play `inputs` from rest and return every spike."""
        return self._circuit.run(*check_inputs(self._weights, inputs))

    def trace(
        self, inputs: Array, signal: str, neurons: Sequence[int] | Array, every: int = 1
    ) -> Array:
        """Play `inputs` from rest and read a signal through the ADC."""
        weights, inputs = check_inputs(self._weights, inputs)
        chosen = check_trace(self.info, signal, neurons, every)
        if not len(chosen):
            return np.empty((-(-len(inputs) // every), 0), np.float32)
        return self._circuit.trace(weights, inputs, signal, chosen, int(every))

    def close(self) -> None:
        """Forget the weights."""
        self._weights = None


def braindrop(**given: Any) -> AnalogChip:
    """The emulated chip with Braindrop's published synapses, showing only spikes."""
    return AnalogChip(**({"preset": "braindrop"} | given))


braindrop.__signature__ = signature_of("braindrop")  # type: ignore[attr-defined]


def _with_faults(truth: Truth, share: float, rng: np.random.Generator) -> Truth:
    """Break a share of the neurons: in turn a dead synapse, a silent soma and a stuck soma."""
    n = len(truth.faulty)
    broken = rng.permutation(n)[: round(share * n)]
    synapse_gain, gain, bias = (
        values.copy() for values in (truth.synapses.gain, truth.somas.gain, truth.somas.bias)
    )
    synapse_gain[broken[0::3]] = 0
    bias[broken[1::3]] = 0
    bias[broken[2::3]] += gain[broken[2::3]]
    gain[broken[1::3]] = gain[broken[2::3]] = 0
    return Truth(
        replace(truth.synapses, gain=synapse_gain),
        replace(truth.somas, gain=gain, bias=bias),
        np.isin(np.arange(n), broken),
    )
