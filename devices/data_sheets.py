"""What a driver states of its chip: its size, limits, receptors and knobs."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Any

import numpy as np

from calib.base.arrays import Array
from calib.base.errors import InputError, require_choice, require_range

SIGNALS = ("current", "voltage")
MAX_NEURONS = 2**19
# A crossbar is given its weights as a full array.
MAX_CROSSBAR_NEURONS = 2**13
MAX_RECEPTORS = 8
MAX_KNOBS = 40
MAX_SLOTS = 2**10
KNOB_KINDS = ("tau", "gain", "threshold", "adaptation")
# The fields of `CrossbarInfo` that are whole numbers.
_COUNTS = (
    *("n_neurons", "n_inputs", "fan_in", "max_steps", "n_slots"),
    *("rows_per_group", "fan_out", "max_input_spikes", "max_spikes"),
)


@dataclass(frozen=True)
class Knob:
    """A setting of the chip's own, such as a bias register, with whole-number codes.

    Its effect is monotonic. Its direction, curve and side effects are measured.

    Attributes
    ----------
    moves : what it is for: "tau", "threshold", "gain" or "adaptation"
    default : the code that the device opens with
    groups : each neuron's group, from 0, if a group shares one code; else each has its own
    receptor : on a crossbar, the name of the receptor that it is for; by default all
    is_slow : a new code takes minutes, as when a vendor's calibration runs for it
    """

    name: str
    moves: str
    low: int
    high: int
    default: int
    groups: tuple[int, ...] | None = None
    receptor: str | None = None
    is_slow: bool = False

    def __post_init__(self) -> None:
        if not isinstance(self.name, str) or not self.name:
            raise InputError(f"a knob's name must be a non-empty string, not {self.name!r}.")
        require_choice(f'what knob "{self.name}" moves', self.moves, KNOB_KINDS)
        require_range(f'the lowest code of "{self.name}"', self.low, -(2**31), 2**31)
        require_range(f'the highest code of "{self.name}"', self.high, self.low + 1, 2**31)
        require_range(f'the default of "{self.name}"', self.default, self.low, self.high)
        for name in ("low", "high", "default"):
            object.__setattr__(self, name, int(getattr(self, name)))
        if self.groups is not None:
            object.__setattr__(self, "groups", tuple(map(int, self.groups)))
            require_range(f'a group of "{self.name}"', min(self.groups, default=0), 0)
            require_range(f'a group of "{self.name}"', max(self.groups, default=0), 0, MAX_NEURONS)

    def group_of_each(self, n_neurons: int) -> Array:
        """Return (n,), which of the knob's codes each neuron has."""
        return np.arange(n_neurons) if self.groups is None else np.array(self.groups)


def _check_knobs(knobs: tuple[Knob, ...], n_neurons: int, receptors: Sequence[str]) -> None:
    if not all(isinstance(knob, Knob) for knob in knobs):
        raise InputError("knobs must be a tuple of devices.Knob.")
    require_range("the number of knobs", len(knobs), 0, MAX_KNOBS)
    if len({knob.name for knob in knobs}) < len(knobs):
        raise InputError("each knob must have a name of its own.")
    for knob in knobs:
        if knob.groups is not None and len(knob.groups) != n_neurons:
            raise InputError(
                f'the groups of knob "{knob.name}" must have one entry for each neuron.'
            )
        if knob.receptor is not None and knob.receptor not in receptors:
            raise InputError(f'knob "{knob.name}" is for "{knob.receptor}", which is no receptor.')


@dataclass(frozen=True)
class Receptor:
    """One kind of synapse, of which every neuron of a crossbar has one.

    Attributes
    ----------
    sign : 1 or -1, with weights from 0 to `levels`; or 0, with weights from -`levels` to `levels`
    nominal_tau : the data-sheet time constant, in seconds
    """

    name: str
    sign: int
    levels: int
    nominal_tau: float

    def __post_init__(self) -> None:
        if not isinstance(self.name, str) or not self.name:
            raise InputError(f"a receptor's name must be a non-empty string, not {self.name!r}.")
        if self.sign not in (-1, 0, 1):
            raise InputError(f'the sign of "{self.name}" must be 1, -1 or 0, not {self.sign!r}.')
        require_range(f'the levels of "{self.name}"', self.levels, 1, 2**24)
        require_range(f'the nominal_tau of "{self.name}"', self.nominal_tau, 1e-12, 1e4)
        object.__setattr__(self, "sign", int(self.sign))
        object.__setattr__(self, "levels", int(self.levels))

    @property
    def lowest(self) -> int:
        """The lowest weight."""
        return 0 if self.sign else -self.levels

    @property
    def direction(self) -> int:
        """Which way a positive weight drives the neuron."""
        return self.sign or 1


@dataclass(frozen=True)
class CrossbarLimits:
    """What a crossbar's weights and inputs must keep to. See `CrossbarInfo`."""

    receptors: tuple[Receptor, ...]
    n_inputs: int
    fan_in: int | None = None
    max_input_rate: float | None = None
    n_slots: int | None = None
    row_groups: tuple[int, ...] | None = None
    rows_per_group: int | None = None
    fan_out: int | None = None
    max_input_spikes: int | None = None
    bad_slots: Array | None = field(default=None, compare=False, repr=False)

    @property
    def most_connections(self) -> int | None:
        """Of one neuron, by its fan-in and its slots."""
        return min(filter(None, (self.fan_in, self.n_slots)), default=None)

    @property
    def names(self) -> list[str]:
        """Those of the receptors."""
        return [receptor.name for receptor in self.receptors]


@dataclass(frozen=True)
class DeviceInfo:
    """A device's data sheet.

    Attributes
    ----------
    board_id : names the physical board; calibrations and weights are tied to it
    dt : the time step, in seconds
    nominal_tau : the data-sheet synaptic time constant, in seconds
    signals : the analog readouts that `trace` offers: "current", "voltage"
    digital : whether the synapses are difference equations
    drive_limit : the largest drive that a synapse takes, where 1 is nominal full scale
    weight_bits : the bits of a signed weight, with one scale for each channel
    max_traces : how many neurons one call to `trace` can read
    hardware_ids : the chip's own name for each neuron; positions from 0 if absent
    temperature : of the chip, in degrees Celsius
    drive_step : for a chip whose inputs are spikes: inputs of -1, 0 and 1 are exact through weights
        that are whole multiples of this
    max_steps : of one call to `run` or `trace`
    max_channels : the most channels that weights may have
    input_limit : the largest value on an input channel
    max_spikes, max_spike_rate : the spikes that one run can return, and that the readout can carry
        in a second; calibration finds them if the driver does not state them
    time_scale : the seconds that stand for one second of a chip with biological time constants;
        calibration finds it if the driver does not state it
    knobs : the chip's own settings, for which the driver has `set_knobs`
    crossbar : set only in the data sheet that is kept of a crossbar; its driver has `CrossbarInfo`
    speedup : set only in the data sheet that is kept with weights: the seconds of their model that
        pass in one second of the chip. All times and rates in that data sheet are the model's.
    """

    board_id: str
    n_neurons: int
    dt: float
    nominal_tau: float
    signals: tuple[str, ...] = ()
    digital: bool = False
    drive_limit: float | None = None
    weight_bits: int | None = None
    max_traces: int | None = None
    hardware_ids: tuple[int | str, ...] | None = None
    temperature: float | None = None
    drive_step: float | None = None
    max_steps: int | None = None
    max_channels: int | None = None
    input_limit: float | None = None
    max_spikes: int | None = None
    max_spike_rate: float | None = None
    time_scale: float | None = None
    knobs: tuple[Knob, ...] = ()
    crossbar: CrossbarLimits | None = None
    speedup: float = 1.0

    def __post_init__(self) -> None:
        if not isinstance(self.board_id, str) or not self.board_id:
            raise InputError(f"board_id must be a non-empty string, not {self.board_id!r}.")
        require_range("n_neurons", self.n_neurons, 1, MAX_NEURONS)
        require_range("dt", self.dt, 1e-12, 100)
        require_range("nominal_tau", self.nominal_tau, 1e-12, 1e4)
        if isinstance(self.signals, str):
            raise InputError(f"signals must be a tuple, such as ({self.signals!r},).")
        for signal in self.signals:
            require_choice("a signal", signal, SIGNALS)
        for name, low in (
            ("drive_limit", 1e-3),
            ("drive_step", 1e-12),
            ("weight_bits", 2),
            ("max_traces", 1),
            ("max_steps", 1),
            ("max_channels", 1),
            ("input_limit", 1e-6),
            ("max_spikes", 1),
            ("max_spike_rate", 1e-3),
            ("time_scale", 1e-9),
            ("speedup", 1e-12),
        ):
            if getattr(self, name) is not None:
                require_range(name, getattr(self, name), low)
        for name in ("max_steps", "max_channels", "max_spikes"):
            if getattr(self, name) is not None:  # People write these as 1e5.
                object.__setattr__(self, name, int(getattr(self, name)))
        if self.temperature is not None:
            require_range("temperature", self.temperature, -273, 500)
        object.__setattr__(self, "knobs", tuple(self.knobs))
        _check_knobs(self.knobs, self.n_neurons, self.crossbar.names if self.crossbar else ())
        ids = self.hardware_ids
        if ids is not None and not len(ids) == len(set(map(str, ids))) == self.n_neurons:
            raise InputError(f"hardware_ids must hold {self.n_neurons} different ids.")

    @property
    def receptors(self) -> tuple[Receptor, ...]:
        """Those of a crossbar. A factorized chip has one, for weights of either sign."""
        if self.crossbar is None:
            return (Receptor("synapse", 0, 1, self.nominal_tau),)
        return self.crossbar.receptors

    @property
    def nominal_taus(self) -> Array:
        """(receptors,) the data sheet's time constants."""
        return np.array([receptor.nominal_tau for receptor in self.receptors])

    @property
    def directions(self) -> Array:
        """(receptors,) which way a positive weight drives the neuron."""
        return np.array([receptor.direction for receptor in self.receptors])

    @property
    def signs(self) -> Array:
        """(receptors,) 1, -1, or 0 for one that takes weights of either sign."""
        return np.array([receptor.sign for receptor in self.receptors])

    @property
    def top_level(self) -> int:
        """The largest weight of any receptor."""
        return max(receptor.levels for receptor in self.receptors)

    @property
    def n_slots(self) -> int:
        """The numbered slots of each neuron; 0 if it has none."""
        return (self.crossbar and self.crossbar.n_slots) or 0

    def scaled(self, seconds: float) -> float:
        """Return the time on this chip that stands for `seconds` at biological speed."""
        return seconds * (self.time_scale or 1)

    def steps(self, seconds: float) -> int:
        """Return the whole number of steps, at least one, that is nearest to `seconds`."""
        return max(round(seconds / self.dt), 1)

    def with_taus(self, taus: Array) -> DeviceInfo:
        """Return the data sheet with other `nominal_taus`."""
        limits = self.crossbar and replace(
            self.crossbar,
            receptors=tuple(
                replace(receptor, nominal_tau=float(tau))
                for receptor, tau in zip(self.crossbar.receptors, taus)
            ),
        )
        return replace(self, nominal_tau=float(np.exp(np.log(taus).mean())), crossbar=limits)

    def at_speedup(self, speedup: float) -> DeviceInfo:
        """Return the data sheet for a model that runs `speedup` times faster than real time."""
        factor = speedup / self.speedup
        if factor == 1:
            return self

        def times(value: Any, power: int = 1) -> Any:
            # Rounded, so that the way back gives the same numbers.
            return None if value is None else float(f"{value * factor**power:.13g}")

        limits = self.crossbar and replace(
            self.crossbar,
            receptors=tuple(
                replace(r, nominal_tau=times(r.nominal_tau)) for r in self.crossbar.receptors
            ),
            max_input_rate=times(self.crossbar.max_input_rate, -1),
        )
        return replace(
            self,
            dt=times(self.dt),
            nominal_tau=times(self.nominal_tau),
            max_spike_rate=times(self.max_spike_rate, -1),
            time_scale=times(self.time_scale),
            crossbar=limits,
            speedup=speedup,
        )


@dataclass(frozen=True)
class CrossbarInfo:
    """A crossbar's data sheet. Fields that `DeviceInfo` has too mean the same here.

    Attributes
    ----------
    n_inputs : the input lines
    fan_in : the most weights that are not zero for one neuron, over all receptors and sources
    max_input_rate : of one line, in Hz; by default one spike a step
    n_slots : a neuron's connections sit in this many numbered slots, each with mismatch of its
        own. `Receptor.levels` is then that of one slot, and a source may take several. The driver
        has `connect_slots` in place of `connect`.
    row_groups, rows_per_group : each source's group, from 0: the neurons, then the lines. A group
        has so many rows, each for one receptor. It needs, summed over receptors, the most weights
        that any neuron has from it.
    fan_out : the most weights that are not zero from one source
    max_input_spikes : of one call to `play`
    bad_slots : (n_neurons, n_slots) True for slots that are known to be faulty. They stay empty.
    """

    board_id: str
    n_neurons: int
    dt: float
    receptors: tuple[Receptor, ...]
    n_inputs: int
    fan_in: int | None = None
    max_input_rate: float | None = None
    hardware_ids: tuple[int | str, ...] | None = None
    temperature: float | None = None
    max_steps: int | None = None
    knobs: tuple[Knob, ...] = ()
    n_slots: int | None = None
    row_groups: tuple[int, ...] | None = None
    rows_per_group: int | None = None
    fan_out: int | None = None
    max_input_spikes: int | None = None
    max_spikes: int | None = None
    max_spike_rate: float | None = None
    time_scale: float | None = None
    bad_slots: Array | None = field(default=None, compare=False, repr=False)

    def __post_init__(self) -> None:
        receptors = self.receptors
        if not isinstance(receptors, (tuple, list)) or not all(
            isinstance(r, Receptor) for r in receptors
        ):
            raise InputError("receptors must be a tuple of devices.Receptor.")
        object.__setattr__(self, "receptors", tuple(receptors))
        require_range("the number of receptors", len(receptors), 1, MAX_RECEPTORS)
        if len({receptor.name for receptor in receptors}) < len(receptors):
            raise InputError("each receptor must have a name of its own.")
        require_range("n_neurons of a crossbar", self.n_neurons, 1, MAX_CROSSBAR_NEURONS)
        require_range("n_inputs", self.n_inputs, 1, MAX_CROSSBAR_NEURONS)
        for name, low, high in (
            ("fan_in", 1, math.inf),
            ("max_input_rate", 1e-6, math.inf),
            ("n_slots", 1, MAX_SLOTS),
            ("rows_per_group", 1, math.inf),
            ("fan_out", 1, math.inf),
            ("max_input_spikes", 1, math.inf),
        ):
            if getattr(self, name) is not None:
                require_range(name, getattr(self, name), low, high)
        data_sheet(self)  # It checks the fields that both kinds have.
        for name in _COUNTS:
            if getattr(self, name) is not None:  # People write these as 1e5.
                object.__setattr__(self, name, int(getattr(self, name)))
        self._check_row_groups()
        self._check_bad_slots()

    def _check_bad_slots(self) -> None:
        if self.bad_slots is None:
            return
        if self.n_slots is None:
            raise InputError("bad_slots is for a chip with slots; state n_slots too.")
        shape, given = (self.n_neurons, self.n_slots), np.array(self.bad_slots, object)
        if given.shape != shape or not np.isin(given, (0, 1)).all():
            raise InputError(f"bad_slots must be booleans of the shape {shape}: neurons by slots.")
        object.__setattr__(self, "bad_slots", given.astype(bool))

    def _check_row_groups(self) -> None:
        if (self.row_groups is None) != (self.rows_per_group is None):
            raise InputError("row_groups and rows_per_group must be given together.")
        if self.row_groups is None:
            return
        groups, n_sources = np.asarray(self.row_groups), self.n_neurons + self.n_inputs
        if groups.shape != (n_sources,) or groups.dtype.kind not in "iu":
            raise InputError(
                f"row_groups must hold {n_sources} whole numbers: one for each neuron, "
                "and then one for each input line."
            )
        for end in (groups.min(), groups.max()):
            require_range("a row group", int(end), 0, 2 * MAX_CROSSBAR_NEURONS)
        object.__setattr__(self, "row_groups", tuple(groups.tolist()))


def data_sheet(info: DeviceInfo | CrossbarInfo) -> DeviceInfo:
    """Return either kind of `info` in the one form that the pipeline and its files keep."""
    if isinstance(info, DeviceInfo):
        return info
    limits = CrossbarLimits(*(getattr(info, x.name) for x in fields(CrossbarLimits)))
    return DeviceInfo(
        board_id=info.board_id,
        n_neurons=info.n_neurons,
        dt=info.dt,
        nominal_tau=float(np.exp(np.log([x.nominal_tau for x in info.receptors]).mean())),
        hardware_ids=info.hardware_ids,
        temperature=info.temperature,
        max_steps=info.max_steps,
        max_spikes=info.max_spikes,
        max_spike_rate=info.max_spike_rate,
        time_scale=info.time_scale,
        knobs=info.knobs,
        crossbar=limits,
    )


def receptor_names(info: DeviceInfo) -> tuple[str, ...]:
    """Return the names of a chip's receptors. A factorized chip has one, without a name."""
    return ("",) if info.crossbar is None else tuple(info.crossbar.names)


def limits_of(info: DeviceInfo) -> CrossbarLimits:
    """Return the limits in the data sheet of a crossbar."""
    assert info.crossbar is not None
    return info.crossbar
