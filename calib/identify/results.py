"""What a calibration knows about a board."""

import uuid
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime
from functools import cached_property
from typing import Any

import numpy as np

from calib.identify.evidence import Evidence, Recording
from calib.theory import series
from calib.theory.synapse import delayed_coefficients, stepped_lags
from calib.version import VERSION
from devices.contract import Array, DeviceInfo
from devices.errors import InputError

MAX_ORDER = 4


@dataclass(frozen=True, eq=False)
class Synapses:
    """Fitted synapses, each gain * exp(-delay s) / polynomial(s). Times are in seconds.

    Attributes
    ----------
    ids : (n,) the hardware's name for each, as text
    status : (n,) "ok", or the reason why the fit must not be used
    order : (n,) the number of poles, k_i; 0 where there is no fit
    gain, delay : (n,), NaN where there is no fit
    polynomial : (n, 5), starting with 1
    coefficient_errors : (n, 5) standard errors of `coefficients`
    gain_error, lag_error : (n,) standard errors of `gain` and `lag`
    misfit : (n,) error beyond noise on held-out data, as a share of the response
    """

    ids: Array
    status: Array
    order: Array
    gain: Array
    delay: Array
    polynomial: Array
    coefficient_errors: Array
    gain_error: Array
    lag_error: Array
    misfit: Array

    def __len__(self) -> int:
        return len(self.ids)

    @property
    def ok(self) -> Array:
        """(n,) True where the fit can be used."""
        return self.status == "ok"

    @property
    def lag(self) -> Array:
        """(n,) c_1 / c_0: the sum of the time constants and the delay."""
        return self.polynomial[:, 1] + self.delay

    @cached_property
    def time_constants(self) -> Array:
        """(n, 4) slowest first, padded with zeros. A ringing pair shows its real parts."""
        return series.to_time_constants(self.polynomial).real + 0.0

    @cached_property
    def coefficients(self) -> Array:
        """(n, 5) c_ij in powers of seconds, with the delay folded in; zero past k_i."""
        full = delayed_coefficients(self.polynomial, self.delay, MAX_ORDER) / self.gain[:, None]
        return np.where(np.arange(MAX_ORDER + 1) <= self.order[:, None], full, 0)

    def response(self, hertz: Array, dt: float) -> Array:
        """Return (n, frequencies): the response as a device that steps by `dt` shows it."""
        taus = series.to_time_constants(self.polynomial)
        lags = np.where(taus != 0, stepped_lags(taus, dt) - dt, 0)
        late = self.delay - (lags - taus)[:, 1:].sum(1).real
        s = 2j * np.pi * hertz
        powers = (-np.expm1(-s * dt) / dt) ** np.arange(MAX_ORDER + 1)[:, None]
        return (
            self.gain[:, None]
            * np.exp(-late[:, None] * s)
            / (series.from_time_constants(lags) @ powers)
        )

    def counts(self) -> dict[str, int]:
        """Return how many synapses have each status, the most common first."""
        names, counts = np.unique(self.status, return_counts=True)
        return {str(names[i]): int(counts[i]) for i in np.argsort(-counts, kind="stable")}


@dataclass(frozen=True, eq=False)
class Tuning:
    """Measured tuning curves: neuron i fires at rates[i] for drives span[i] * linspace(-1, 1).

    Attributes
    ----------
    rates : (n, points) in Hz, at a steady drive, so the synapse's gain is part of the curve
    span : (n,) the largest drive measured
    scale : (n,) the drive that takes the neuron through its working range
    irregularity : (n,) squared variation of successive spike intervals: 0 if regular, 1 if Poisson
    quick_rates : (n,) the mean rate in the quick sweep that a drift check repeats
    """

    rates: Array
    span: Array
    scale: Array
    irregularity: Array
    quick_rates: Array | None = None

    def at(self, drives: Array) -> Array:
        """Return the rates for `drives`, (..., n); outside the span a curve is taken as flat."""
        n, points = self.rates.shape
        position = np.clip((drives / self.span + 1) * ((points - 1) / 2), 0, points - 1.001)
        below = position.astype(np.int64)
        position -= below
        below += points * np.arange(n)
        low, high = self.rates.take(below), self.rates.take(below + 1)
        return low + position * (high - low)


def now() -> str:
    """Return the time as files record it."""
    return datetime.now(UTC).isoformat(timespec="seconds")


@dataclass(frozen=True, eq=False)
class Calibration:
    """One calibration of one board.

    Attributes
    ----------
    info : the device's data sheet at the time
    readout : "current", "voltage", "spikes", or "bench" for recordings made without a driver
    tuning : None for bench recordings that came without tuning curves
    evidence, recordings : what the synapses were fitted to, from a device or the bench
    chip_time : seconds for which the chip was driven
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

    def __post_init__(self) -> None:
        # The ids live with the synapses.
        object.__setattr__(self, "info", replace(self.info, hardware_ids=None))

    def at(self, temperature: float | None) -> "Calibration":
        """Return the calibration with the temperature that a user read, if they give one."""
        if temperature is None:
            return self
        return replace(self, info=replace(self.info, temperature=temperature))


def require_same_board(what: str, made_for: DeviceInfo, readout: str, device: DeviceInfo) -> None:
    """Refuse to use `what`, a file or its description, on a device that it was not made for."""
    if readout == "bench":  # Recordings carry neither a driver's name for the board nor its dt.
        return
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
    if not np.isclose(made_for.dt, device.dt, rtol=1e-9, atol=0):
        raise InputError(
            f"{what} is for dt = {made_for.dt:g} s but the device runs at dt = {device.dt:g} s; "
            "set the device's dt, or calibrate it into a new board file."
        )
