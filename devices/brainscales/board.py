"""A driver for the real BrainScaleS-2, through pynn-brainscales. No board has run it yet.

That library counts in milliseconds of the wall clock, and its weights are the chip's whole numbers.
"""

from __future__ import annotations

import importlib
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from calib.base.arrays import Array
from calib.base.errors import DeviceError, InputError, error_summary
from calib.base.files import require_file
from calib.base.progress import warn
from devices.arguments import check_settings
from devices.brainscales import calix_targets, configurations
from devices.brainscales.data_sheet import DT, data_sheet_for
from devices.brainscales.options import Options
from devices.connection_table import play_in_turn
from devices.contract import MAX_CONFIGURATION_BYTES, Run, Spikes
from devices.crossbar_arguments import check_connections, check_input_spikes
from devices.data_sheets import data_sheet
from devices.pynn.trains import spikes_of

_STEP_MS = 1e3 * DT
# A run begins so many steps after the chip's clock does.
_LEAD_IN = 100
_UNTRIED = (
    "no board has run this BrainScaleS-2 driver yet. If it fails, please report the error, the "
    "chip's id, your version of pynn-brainscales and what calib check-device prints."
)


class BrainScaleSBoard:
    """Holds the chip from its first run until it closes, except while calix has it.

    Parameters
    ----------
    calibration : a file that calix has written. It fixes the configuration, so there are no knobs.
    calix_folder : where the results of calix are kept
    """

    def __init__(self, options: Options, calibration: str | None, calix_folder: str) -> None:
        self._sim, self._execution = _vendor_modules()
        warn(_UNTRIED)
        self._calix_folder = Path(calix_folder).expanduser().absolute()
        self._is_fixed = calibration is not None
        self._configuration: bytes | None = None
        self._chip_config: Any = None
        self._weights: Array | None = None
        self._network: tuple[Any, Any] | None = None
        self._is_set_up = False
        self._held, self._executor = ExitStack(), None
        if calibration is not None:
            data = require_file(calibration, MAX_CONFIGURATION_BYTES).read_bytes()
            self._configure(data, calibration)
        self._chip_id = self._sim.helper.get_unique_identifier()[0]
        knobs = () if self._is_fixed else calix_targets.knobs_for(options)
        self.info = data_sheet_for(options, self._chip_id, knobs=knobs)
        self._codes = {x.name: np.full(options.neurons, x.default) for x in knobs}

    def set_knobs(self, settings: Mapping[str, Array]) -> None:
        """Keep the codes. Their configuration is made when it is first needed."""
        codes = check_settings(self.info.knobs, self.info.n_neurons, settings)
        if any((self._codes[name] != own).any() for name, own in codes.items()):
            self._codes.update(codes)
            self._configuration = None
            self._end()

    def get_configuration(self) -> bytes:
        """Return the configuration for the present codes. calix may have to run for it."""
        if self._configuration is None:
            self._release()  # The vendor's helpers open connections of their own.
            if calix_targets.are_stock(self._codes):
                self._configure(configurations.nightly(self._sim.helper), "the nightly calibration")
            else:
                targets, folder = calix_targets.targets_for(self._codes), self._calix_folder
                data = configurations.calibrated(self._chip_id, targets, folder)
                self._configure(data, f"calix's result in {folder}")
        assert self._configuration is not None
        return self._configuration

    def set_configuration(self, data: bytes) -> None:
        """Take an earlier configuration for the present codes, unless the user has named a file."""
        if not self._is_fixed and data != self._configuration:
            self._configure(data, "the stored configuration")

    def _configure(self, data: bytes, name: str) -> None:
        try:
            self._chip_config = self._sim.helper.chip_from_portable_binary(data)
        except Exception as error:
            raise InputError(
                f"pynn-brainscales cannot read {name} ({error_summary(error)}). It must be a "
                "*_cocolist.pbin file, from the same version of the vendor's software."
            ) from error
        self._configuration = data
        self._end()

    def connect(self, weights: Array) -> None:
        """Keep the weights for the next runs. Whether they fit the rows, the router then says."""
        weights = check_connections(self.info, weights, rows=False).matrix(data_sheet(self.info))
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
        if len(trains) == 1:  # PyNN can fail to set the spike times of a single source.
            self._end()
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
        self.get_configuration()
        if self._executor is None:
            self._executor = self._held.enter_context(self._execution.ManagedJITGraphExecutor())
        sim.setup(connection=self._executor, initial_config=self._chip_config)
        self._is_set_up = True
        neurons = sim.Population(n, sim.cells.HXNeuron())
        neurons.record("spikes")
        lines = sim.Population(len(trains), sim.cells.SpikeSourceArray(spike_times=trains))
        for receptor, matrix in zip(self.info.receptors, weights):
            for sources, block in zip((neurons, lines), np.hsplit(matrix, [n])):
                if block.any():
                    # A sparse projection is made with one weight. In a full one, zeros take rows.
                    synapse = sim.synapses.StaticSynapse(weight=float(receptor.sign))
                    connector = sim.ArrayConnector(block.T != 0)
                    projection = sim.Projection(
                        sources, neurons, connector, synapse, receptor_type=receptor.name
                    )
                    projection.set(weight=float(receptor.sign) * block.T)
        return neurons, lines

    def _end(self) -> None:
        """Drop the network. The executor stays open, since it was passed in."""
        self._network = None
        if self._is_set_up:
            self._is_set_up = False
            self._sim.end()

    def _release(self) -> None:
        self._executor = None
        with self._held:
            self._end()

    def close(self) -> None:
        """Release the chip."""
        self._weights = None
        self._release()


def _vendor_modules() -> tuple[Any, Any]:
    try:
        sim = importlib.import_module("pynn_brainscales.brainscales2")
        return sim, importlib.import_module("pygrenade_vx").execution
    except ImportError as error:
        raise InputError(
            f"target=board needs pynn-brainscales, which this Python lacks ({error}). "
            "Name one that has it with --via, such as that of an EBRAINS kernel."
        ) from error
