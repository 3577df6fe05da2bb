"""What a calibration knows about a board."""

import uuid
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Protocol

import numpy as np

from calib.base.arrays import Array, take
from calib.base.errors import InputError
from calib.base.summary import Summarised
from calib.base.text import now, tally
from calib.base.version import VERSION
from calib.model.chip import ChipModel
from calib.model.configuration import Configuration, hash_of
from calib.model.ids import rows_for
from calib.model.knob_settings import KnobSettings, OperatingPoint, TrimRecord, trimmed_codes
from calib.model.measurements import Evidence, FrequencyResponse, Recording
from calib.model.network_check import NetworkCheck
from calib.model.nonlinearity import Nonlinearity
from calib.model.readouts import ReadoutTraits, traits_of
from calib.model.synapses import Synapses
from calib.model.tuning import Tuning
from calib.model.weight_map import WeightMap
from devices.data_sheets import DeviceInfo, receptor_names

# The `connection_scatter` that is taken for a file from before format 3.
_UNMEASURED_SCATTER = 0.05


@dataclass(frozen=True, eq=False, repr=False)
class Calibration(Summarised):
    """One calibration of one board.

    Attributes
    ----------
    info : the device's data sheet at the time
    readout : "current", "voltage", "spikes", or "bench" for recordings made without a driver
    tuning : None for bench recordings that came without tuning curves
    evidence, recordings, frequency_responses : what the synapses were fitted to, from a device or
        the bench
    chip_time, calls : the seconds for which the chip was driven, and in how many calls to its
        driver. Calls before an interruption are not counted, nor any before format 3.
    lost_share : of the spikes that the readout was seen to drop at random
    compression : the share of their gain that a crossbar's synapses lose under load. It is only
        reported: the model has the `nonlinearity`.
    connection_scatter : the share by which a crossbar's single connections differ from what the
        model takes them to be; None if it was not measured
    weight_map, nonlinearity : of a crossbar's weights and synapses, where held-out runs showed them
    loop_delay, loop_gain : of a crossbar neuron's spike, beside one from an input line
    network_check : of a crossbar's model; None if it was not checked
    knob_settings : those under which it was made; None for a chip without knobs
    configuration : likewise, if the driver states one
    trim, operating_point : what the trim did that ended in this calibration, if one did
    is_interpolated : whether it is for a temperature at which the board was not measured
    """

    info: DeviceInfo
    readout: str
    synapses: Synapses
    tuning: Tuning | None = None
    evidence: Evidence | None = None
    recordings: tuple[Recording, ...] = ()
    settings: dict[str, Any] = field(default_factory=dict)
    chip_time: float = 0.0
    date: str = field(default_factory=now)
    tool_version: str = VERSION
    id: str = field(default_factory=lambda: uuid.uuid4().hex[:12])
    lost_share: float = 0.0
    frequency_responses: tuple[FrequencyResponse, ...] = ()
    knob_settings: KnobSettings | None = None
    trim: TrimRecord | None = None
    compression: float = 0.0
    connection_scatter: float | None = None
    weight_map: WeightMap | None = None
    nonlinearity: Nonlinearity | None = None
    network_check: NetworkCheck | None = None
    operating_point: OperatingPoint | None = None
    calls: int | None = None
    configuration: Configuration | None = None
    loop_delay: float = 0.0
    loop_gain: float = 1.0
    is_interpolated: bool = False

    def __post_init__(self) -> None:
        # The ids live with the synapses, and faulty slots with the factors of all slots.
        limits = self.info.crossbar and replace(self.info.crossbar, bad_slots=None)
        object.__setattr__(self, "info", replace(self.info, hardware_ids=None, crossbar=limits))

    def summary(self) -> dict[str, str]:
        info, synapses = self.info, self.synapses
        facts = {
            "board": info.board_id,
            "calibrated": f"{self.date}, from {self.readout}",
            "usable neurons": f"{self.usable.sum():,} of {info.n_neurons:,}",
            **synapses.summary(),
        }
        return facts if info.temperature is None else facts | {"at": f"{info.temperature:g} C"}

    @property
    def bad_slots(self) -> Array | None:
        """(n, slots) True for those that were found or stated to be faulty; None without slots."""
        return (
            self.weight_map.is_faulty
            if self.weight_map and self.weight_map.slot_factors.size
            else None
        )

    @property
    def traits(self) -> ReadoutTraits:
        """What its readout can show."""
        return traits_of(self.readout)

    @property
    def ids(self) -> Array:
        """(n,) the hardware's name for each neuron."""
        return self.synapses.ids[: self.info.n_neurons]

    @property
    def usable(self) -> Array:
        """(n,) True for a neuron that weights can use.

        It needs a good synapse for each direction that the chip can drive it in.
        """
        signs = self.info.signs
        ok = self.synapses.ok.reshape(len(signs), -1)
        able = [
            ok[signs != -direction].any(0) for direction in (1, -1) if (signs != -direction).any()
        ]
        return np.all(able, 0)

    @cached_property
    def model(self) -> ChipModel:
        """The chip as the simulator runs it. It needs tuning curves."""
        info, synapses, tuning = self.info, self.synapses, self.tuning
        assert tuning is not None
        n = len(tuning.span)
        ok = synapses.ok.reshape(-1, n).T

        def where_ok(values: Array, otherwise: Array | float) -> Array:
            return np.ascontiguousarray(np.where(ok, values.reshape(-1, n).T, otherwise))

        if info.crossbar is None:
            # The tuning curves hold the gain. A spike is delivered over the step after it, which is
            # half a step later than the end of its own, where it is counted.
            gains, loop_delay = 1.0 * ok, info.dt / 2 * self.traits.from_driver
            scatter = 0.0
        else:
            scatter = self.connection_scatter or _UNMEASURED_SCATTER
            gains, loop_delay = where_ok(synapses.gain, 0) * info.directions, info.dt
        slowest, *faster = synapses.time_constants.T[: max(synapses.order.max(), 1)]
        return ChipModel(
            gains=gains,
            taus=where_ok(slowest, info.nominal_taus),
            fast_taus=np.dstack([np.zeros((*ok.shape, 0)), *(where_ok(x, 0) for x in faster)]),
            delays=where_ok(synapses.delay, 0),
            rest=np.zeros(n) if tuning.rest is None else tuning.rest,
            tuning=tuning,
            loop_delay=loop_delay + self.loop_delay,
            loop_gain=self.loop_gain,
            drive_limit=info.drive_limit,
            connection_scatter=scatter,
            weight_map=self.weight_map,
            nonlinearity=self.nonlinearity,
        )

    def by_receptor(self) -> dict[str, "Calibration"]:
        """Return the calibration with just one receptor's synapses, for each; "" on other chips."""
        info, rows = self.info, np.arange(len(self.synapses)).reshape(-1, self.info.n_neurons)
        return {
            name: replace(
                self,
                info=replace(info, nominal_tau=float(tau), crossbar=None, knobs=()),
                synapses=take(self.synapses, own),
            )
            for name, tau, own in zip(receptor_names(info), info.nominal_taus, rows)
        }

    def with_temperature(self, temperature: float | None) -> "Calibration":
        """Return the calibration with the temperature that a user read, if they give one."""
        if temperature is None:
            return self
        return replace(self, info=replace(self.info, temperature=temperature))

    def repeated(self, info: DeviceInfo) -> "Calibration":
        """Return a new calibration with the same findings, of a board that has not moved."""
        return Calibration(
            info,
            self.readout,
            self.synapses,
            self.tuning,
            lost_share=self.lost_share,
            compression=self.compression,
            connection_scatter=self.connection_scatter,
            weight_map=self.weight_map,
            nonlinearity=self.nonlinearity,
            network_check=self.network_check,
            loop_delay=self.loop_delay,
            loop_gain=self.loop_gain,
        )

    def without_measurements(self) -> "Calibration":
        """Return what was fitted, without what it was fitted to or how the knobs were found."""
        return replace(
            self,
            evidence=None,
            recordings=(),
            frequency_responses=(),
            trim=None,
            operating_point=None,
        )

    def synapse_rows(self, ids: Array) -> Array:
        """Return the rows of the synapses of these neurons, receptor by receptor."""
        rows = rows_for(ids, self.ids, f'the calibration of "{self.info.board_id}"')
        return (np.arange(0, len(self.synapses), len(self.ids))[:, None] + rows).ravel()

    def in_order(self, ids: Array) -> "Calibration":
        """Return the calibration with its neurons in the order of `ids`."""
        synapse_rows = self.synapse_rows(ids)
        rows = synapse_rows[: len(ids)]
        if np.array_equal(rows, np.arange(len(rows))):
            return self
        return replace(
            self,
            synapses=take(self.synapses, synapse_rows),
            tuning=self.tuning and take(self.tuning, rows),
            evidence=self.evidence and take(self.evidence, rows),
            knob_settings=self.knob_settings and take(self.knob_settings, rows),
            trim=self.trim and take(self.trim, rows),
            weight_map=self.weight_map and take(self.weight_map, rows),
            nonlinearity=self.nonlinearity and take(self.nonlinearity, rows),
        )


class MadeForBoard(Protocol):
    """A calibration, or weights that were solved from one."""

    @property
    def info(self) -> DeviceInfo:
        """The board's data sheet."""

    @property
    def readout(self) -> str:
        """How the board was measured."""

    @property
    def ids(self) -> Array:
        """The hardware's name for each neuron."""

    @property
    def knob_settings(self) -> KnobSettings | None:
        """The codes of the board's knobs."""

    @property
    def configuration(self) -> Configuration | None:
        """The board's analog configuration."""


def have_same_settings(first: MadeForBoard, second: MadeForBoard) -> bool:
    """Return whether two calibrations, or weights, are for the same codes and configuration."""
    one, other = (
        (trimmed_codes(x.knob_settings, x.info), hash_of(x.configuration)) for x in (first, second)
    )
    return one == other


def require_usable_on(what: str, item: MadeForBoard, device: DeviceInfo) -> None:
    """Refuse to use `item` on another board. One from bench recordings is tied to none."""
    if traits_of(item.readout).from_driver:
        require_same_board(what, item.info, device)


def require_same_board(what: str, made_for: DeviceInfo, device: DeviceInfo) -> None:
    """Refuse two data sheets of different boards. `what` names the first in the message."""
    if made_for.board_id != device.board_id:
        raise InputError(
            f'{what} is for board "{made_for.board_id}" but the device is "{device.board_id}"; '
            f"calibrate {device.board_id} or pick its file."
        )
    if made_for.n_neurons != device.n_neurons:
        raise InputError(
            f"{what} is for {made_for.n_neurons} neurons but the device has {device.n_neurons}; "
            "calibrate it into a new board file."
        )
    if _receptors(made_for) != _receptors(device):
        raise InputError(
            f"{what} is for {_receptors(made_for)}, but the device is {_receptors(device)}; "
            "calibrate it into a new board file."
        )
    made_for, device = made_for.at_speedup(1), device.at_speedup(1)
    if not np.isclose(made_for.dt, device.dt, rtol=1e-9, atol=0):
        raise InputError(
            f"{what} is for dt = {made_for.dt:g} s but the device runs at dt = {device.dt:g} s; "
            "set the device's dt, or calibrate it into a new board file."
        )


def _receptors(info: DeviceInfo) -> str:
    if info.crossbar is None:
        return "a chip with factorized weights"
    listed = ", ".join(
        f"{r.name} (sign {r.sign}, {r.levels} levels)" for r in info.crossbar.receptors
    )
    return f"a crossbar with the receptors {listed}"


def require_solvable(calibration: Calibration) -> Tuning:
    """Return the board's tuning curves, if it has those and any usable neuron."""
    if calibration.tuning is None:
        raise InputError(
            f'board "{calibration.info.board_id}" has no tuning curves, which solving needs; '
            "pass a table of them to `calib fit --tuning`."
        )
    if not calibration.synapses.ok.any():
        found = tally(calibration.synapses.counts())
        raise InputError(f'board "{calibration.info.board_id}" has no usable neuron: {found}.')
    return calibration.tuning
