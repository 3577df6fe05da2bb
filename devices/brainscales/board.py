"""A driver for the real BrainScaleS-2, through pynn-brainscales. No board has run it yet.

That library counts in milliseconds of the wall clock, and its weights are the chip's whole numbers.
"""

from __future__ import annotations

import importlib
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from typing import Any

import numpy as np

from calib.base.arrays import Array
from calib.base.errors import DeviceError, InputError
from calib.base.files import require_file
from calib.base.progress import warn
from devices.arguments import check_settings
from devices.brainscales import calix_targets
from devices.brainscales.data_sheet import DT, data_sheet_for
from devices.brainscales.options import Options
from devices.connection_table import play_in_turn
from devices.contract import Run, Spikes
from devices.crossbar_arguments import check_connections, check_input_spikes
from devices.data_sheets import data_sheet
from devices.pynn.trains import spikes_of

_STEP_MS = 1e3 * DT
# A run begins so many steps after the chip's clock does.
_LEAD_IN = 100
# Guessed: the spikes a second that all input lines can carry together.
_INPUT_RATE = 1e8
_UNTRIED = (
    "no board has run this BrainScaleS-2 driver yet. If it fails, please report the error, the "
    "chip's id, your version of pynn-brainscales and what calib check-device prints."
)


class BrainScaleSBoard:
    """Holds one connection from when it opens until it closes.

    Parameters
    ----------
    calibration : a file that calix has written, in place of the chip's nightly one
    """

    def __init__(self, options: Options, calibration: str | None) -> None:
        self._sim, hxcomm = _vendor_modules()
        warn(_UNTRIED)
        helper = self._sim.helper
        # The helper opens a connection of its own to ask for the chip's id, so it goes first.
        self._chip_config = (
            helper.chip_from_nightly()
            if calibration is None
            else helper.chip_from_file(require_file(calibration))
        )
        with ExitStack() as stack:
            self._connection = stack.enter_context(hxcomm.ManagedConnection())
            chip_id = self._connection.get_unique_identifier()
            self.info = data_sheet_for(
                options,
                chip_id if isinstance(chip_id, str) else chip_id[0],
                knobs=calix_targets.knobs_for(options),
                max_input_rate=min(_INPUT_RATE / options.inputs, 1 / DT),
            )
            self._held = stack.pop_all()
        self._codes = {x.name: np.full(options.neurons, x.default) for x in self.info.knobs}
        self._weights: Array | None = None
        self._is_set_up = False
        self._network: tuple[Any, Any] | None = None

    def set_knobs(self, settings: Mapping[str, Array]) -> None:
        """Keep the codes. calix then calibrates for them in the next run, unless it has before."""
        self._codes.update(check_settings(self.info.knobs, self.info.n_neurons, settings))
        self._end()

    def connect(self, weights: Array) -> None:
        """Keep the weights for the next runs."""
        weights = check_connections(self.info, weights).matrix(data_sheet(self.info))
        if self._weights is None or not np.array_equal(weights, self._weights):
            self._end()
            self._weights = weights

    def usage(self) -> dict[str, Any]:
        """Say what a level is worth, which an export for PyNN needs."""
        return {"weight_unit": 1.0}

    def play(self, inputs: Spikes, steps: int) -> Spikes:
        """Return every spike. Runs through the same weights are placed and routed only once."""
        if self._weights is None:
            raise DeviceError("no weights are connected: call connect first, and not after close.")
        inputs = check_input_spikes(self.info, inputs, steps)
        times = _STEP_MS * (_LEAD_IN + inputs.steps + 0.5)
        trains = [times[inputs.neurons == line].tolist() for line in range(self.info.n_inputs)]
        try:
            if self._network is None:
                self._network = self._build(self._weights, trains)
            else:
                self._sim.reset()
                self._network[1].set(spike_times=trains)
            self._sim.run(_STEP_MS * (_LEAD_IN + steps))
            recorded = self._network[0].get_data("spikes", clear=True).segments[-1].spiketrains
        except BaseException:
            self._end()
            raise
        return spikes_of(recorded, lambda ms: np.floor(ms / _STEP_MS) - _LEAD_IN, steps)

    def play_many(self, runs: Sequence[Run]) -> list[Spikes]:
        """Play each run. The chip takes one network at a time."""
        return play_in_turn(self, runs)

    def _build(self, weights: Array, trains: list[list[float]]) -> tuple[Any, Any]:
        """Return the neurons and the input lines of a new network."""
        sim, n = self._sim, self.info.n_neurons
        sim.setup(connection=self._connection, initial_config=self._chip_config)
        self._is_set_up = True
        cell = (
            sim.cells.HXNeuron()
            if calix_targets.are_stock(self._codes)
            else sim.cells.CalibHXNeuronCuba(**calix_targets.targets_for(self._codes))
        )
        neurons = sim.Population(n, cell)
        neurons.record("spikes")
        lines = sim.Population(len(trains), sim.cells.SpikeSourceArray(spike_times=trains))
        for receptor, matrix in zip(self.info.receptors, weights):
            for sources, block in zip((neurons, lines), np.hsplit(matrix, [n])):
                # A sparse projection must have one weight, and in a full one zeros take up rows.
                for level in np.unique(block[block != 0]).tolist():
                    synapse = sim.synapses.StaticSynapse(weight=float(receptor.sign * level))
                    connector = sim.ArrayConnector(np.transpose(block == level))
                    sim.Projection(
                        sources, neurons, connector, synapse, receptor_type=receptor.name
                    )
        return neurons, lines

    def _end(self) -> None:
        """Drop the network. The connection stays open, since it was passed in."""
        self._network = None
        if self._is_set_up:
            self._is_set_up = False
            self._sim.end()

    def close(self) -> None:
        """Release the chip."""
        self._weights = None
        with self._held:
            self._end()


def _vendor_modules() -> tuple[Any, Any]:
    try:
        sim = importlib.import_module("pynn_brainscales.brainscales2")
        return sim, importlib.import_module("dlens_vx_v3").hxcomm
    except ImportError as error:
        raise InputError(
            f"target=board needs pynn-brainscales, which this Python lacks ({error}). "
            "Name one that has it with --via, such as that of an EBRAINS kernel."
        ) from error
