"""The `loihi` device: Loihi, or nengo-loihi's emulator of it, behind the driver contract."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np

from calib.base.arrays import Array, batches
from calib.base.errors import InputError, require_choice, require_range
from calib.base.progress import warn
from devices.arguments import check_inputs, check_trace, check_weights
from devices.contract import Spikes, Weights
from devices.data_sheets import DeviceInfo
from devices.loihi import upstream, wiring
from devices.loihi.cores import require_fit
from devices.loihi.neurons import DT, FULL_SCALE, draw_neurons

MAX_NEURONS = 8192
_FORMS = {"full": wiring.full, "factorized": wiring.factorized}
# An input may run this many steps late, as the impulse at its start does, before it is flagged.
_MAX_BACKLOG_STEPS = 5

# Inputs are kept to this many times full scale, however many lines could carry more.
_MAX_DRIVE = 20.0


class LoihiChip:
    """Intel's Loihi through nengo-loihi: its emulator (target=sim) or a board (target=loihi).

    See `docs/loihi.md` for the options.
    """

    def __init__(
        self,
        seed: int = 0,
        neurons: int = 200,
        mismatch: float = 0.0,
        tau: float = 0.1,
        weights: str = "auto",
        target: str = "sim",
        chips: int = 1,
        board_id: str | None = None,
        max_probes: int | None = None,
    ) -> None:
        require_range("seed", seed, 0, 2**63)
        require_range("neurons", neurons, 1, MAX_NEURONS)
        require_range("mismatch", mismatch, 0, 1)
        require_range("tau", tau, 0.002, 0.5)
        require_range("chips", chips, 1, 32)
        if max_probes is not None:
            require_range("max_probes", max_probes, 1)
        require_choice("weights", weights, ("auto", *_FORMS))
        require_choice("target", target, ("sim", "loihi"))
        if target == "loihi":
            upstream.require_sdk()
        self.truth = draw_neurons(neurons, tau, mismatch, np.random.default_rng(seed))
        self._forms = list(_FORMS) if weights == "auto" else [weights]
        self._target = target
        self._chips = chips
        self._weights: Weights | None = None
        # A line's weight fills half a mantissa, and stands for no more than full scale.
        drive_per_line = min(1, 64 * self.truth.drive_step)
        self.info = DeviceInfo(
            board_id=board_id or f"loihi-{seed}",
            n_neurons=neurons,
            dt=DT,
            nominal_tau=tau,
            signals=("current", "voltage"),
            digital=True,
            drive_limit=min(wiring.LINES * drive_per_line, _MAX_DRIVE),
            weight_bits=8,
            max_traces=max_probes,
            drive_step=self.truth.drive_step,
        )

    def deploy(self, weights: Weights) -> None:
        """Lay the weights out in the form that fits with the least rounding loss."""
        check_weights(self.info, weights)
        self._weights = None
        has_feedback = (weights.decoders.any(1) & weights.mixing.any(0)).any()
        fitting = []
        refusals = []
        for form in self._forms if has_feedback else ["open loop"]:
            try:
                layout = _FORMS.get(form, wiring.open_loop)(weights, self.truth)
                require_fit(layout.cores, self._chips, f"{form} weights")
                fitting.append(layout)
            except InputError as error:
                refusals.append(str(error))
        if not fitting:
            raise InputError(f"the model does not fit on Loihi: {' Also, '.join(refusals)}")
        self.wiring = min(fitting, key=lambda layout: layout.loss)
        self.built = upstream.build(self.wiring.cores, 2 * wiring.LINES * len(weights.decoders))
        self.board = upstream.allocate(self.built, self._chips)
        self._weights = weights

    def usage(self) -> dict[str, Any]:
        """Return what the deployed weights take."""
        return {
            "weights": self.wiring.form,
            "cores": len(self.wiring.cores),
            "synapse_memory_bits": self.wiring.bits,
            "rounding_loss": self.wiring.loss,
        }

    def _play(self, inputs: Array, key: str, neurons: Array) -> Array:
        """Return (steps, neurons) for `neurons`, which are in rising order."""
        _, inputs = check_inputs(self.info, self._weights, inputs)
        if not len(inputs) or not len(neurons):
            return np.zeros((len(inputs), len(neurons)))
        lines, backlog = wiring.input_spikes(inputs, self.wiring.units)
        if backlog > _MAX_BACKLOG_STEPS:
            warn(
                f"the inputs are more than Loihi's {wiring.LINES} lines a channel can carry, "
                f"and fell {backlog} steps behind; slow them or scale them down."
            )
        sizes = [len(core.bias) for core in self.wiring.cores[: self.wiring.neuron_cores]]
        edges = np.cumsum([0, *sizes])
        watched = [neurons[(neurons >= a) & (neurons < b)] - a for a, b in pairwise(edges)]
        return upstream.play(self.built, lines, key, watched, self._target, self._chips)

    def run(self, inputs: Array) -> Spikes:
        """Play `inputs` from rest and return every spike."""
        n = self.info.n_neurons
        # The chip is deterministic, so runs that each probe some neurons add up to one of all.
        groups = batches(np.arange(n), self.info.max_traces or n)
        spiked = np.hstack([self._play(inputs, "spiked", group) for group in groups])
        return Spikes(*np.nonzero(spiked))

    def trace(
        self, inputs: Array, signal: str, neurons: Sequence[int] | Array, every: int = 1
    ) -> Array:
        """Return currents in units of full scale, or voltages in units of the threshold."""
        chosen = check_trace(self.info, signal, neurons, every)
        distinct, order = np.unique(chosen, return_inverse=True)
        rows = self._play(inputs, signal, distinct)[::every, order]
        return rows / (FULL_SCALE if signal == "current" else self.truth.threshold[chosen])

    def close(self) -> None:
        """Forget the weights. A board is held only during a run."""
        self._weights = None
