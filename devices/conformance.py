"""Testing a driver against the contract, from outside and with no model of its neurons.

Each check returns what is wrong in plain words, or None.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from calib.base.arrays import Array
from calib.base.errors import CalibError, DeviceLostError, error_summary, is_interruption
from devices import crossbar_conformance, stated_limits
from devices.contract import Crossbar, Device
from devices.data_sheets import CrossbarInfo, DeviceInfo, Knob
from devices.factories import require_device, takes_many_runs
from devices.lookup import open_device
from devices.spike_loss import dropped_share, find_cut, looks_cut_short, run_load_test
from devices.steady_drives import TEST_LEVEL, THINNED_EVERY, SteadyDrives

# A buffer is looked for in a run this many times as long as the others, within these bounds.
_LONG_RUN = 4
_MAX_LONG_STEPS = 2**17
_MAX_LONG_SPIKES = 2**23
# Calibration adapts to a data sheet that is off by this factor.
_TOLERATED_FACTOR = 5.0
# A knob has an effect if it changes a count by so many standard errors.
_CLEAR_ERRORS = 6.0
# Two runs of a quiet chip can agree by chance, while a third differs by up to this many spikes.
_STRAY_SPIKES = 8


@dataclass(frozen=True)
class Finding:
    """One check; `problem` says in plain words what is wrong."""

    name: str
    passed: bool
    problem: str = ""


def _check_firing(chip: SteadyDrives) -> str | None:
    low = chip.firing_at[-TEST_LEVEL].rates
    high = chip.firing_at[TEST_LEVEL].rates
    if np.abs(high - low).sum() <= 0.3 * max(high.sum(), low.sum()):
        return "firing does not follow the drive; are `inputs` and `mixing` applied?"
    return None


def _check_lost_spikes(chip: SteadyDrives) -> str | None:
    info = chip.info
    # Calibration makes far longer runs than the other checks do.
    affordable = min(_MAX_LONG_SPIKES * chip.steps // chip.busiest_count, _MAX_LONG_STEPS)
    steps = max(min(_LONG_RUN * chip.steps, affordable, info.max_steps or affordable), chip.steps)
    spikes = chip.play_steady(np.full(chip.n_neurons, TEST_LEVEL), steps)
    is_suspect = looks_cut_short(spikes, steps, info)
    cut = find_cut(chip.play_steady, info, spikes, steps) if is_suspect else {}
    if "max_spikes" in cut:
        return (
            f"spikes are lost beyond {cut['max_spikes']:,} in one run: a buffer is full. "
            "Read it out during the run; until then, long runs are split or refused."
        )
    if "max_steps" in cut:
        return (
            f"spikes are lost after step {cut['max_steps']:,}, as when time stamps wrap round. "
            "Unwrap them, or state max_steps in `info`."
        )
    if bus_rate := run_load_test(chip.play_steady, info).bus_rate:
        return (
            f"spikes are lost when many neurons fire: the readout's bus carries only about "
            f"{float(f'{bus_rate:.2g}'):,.0f} a second. Until it carries more, "
            "only some neurons are used at once."
        )
    if share := dropped_share(spikes):
        return (
            f"about {share:.1%} of the spikes are lost: regular trains have gaps of one spike. "
            "Mend the readout, since rates that are measured too low make the loop too strong."
        )
    return None


def _check_trace_shapes(chip: SteadyDrives) -> str | None:
    for signal in chip.info.signals:
        chip.deploy()
        full = chip.trace(0.3, signal).mean(1)
        thinned = chip.trace(0.3, signal, THINNED_EVERY).mean(1)
        if signal != "current":
            continue
        rising = slice(min(len(thinned), chip.steps // 20))
        error_if_thinned = np.abs(thinned[rising] - full[::THINNED_EVERY][rising]).mean()
        error_if_cut = np.abs(thinned[rising] - full[rising]).mean()
        if error_if_cut < error_if_thinned / 2:
            return "with every=7, trace must return steps 0, 7, 14..., not the first rows."
    return None


def _check_sign_and_gain(chip: SteadyDrives) -> str | None:
    if "current" not in chip.info.signals:
        if chip.rate_rise.sum() < 0:
            return "firing falls as the drive rises; the sign of the drive is probably flipped."
        return None
    chip.deploy()
    level = 0.3
    gain = float(np.median(chip.current_change(level))) / (2 * level)
    if gain < 0:
        return f"a positive drive gives a negative current (gain {gain:.2g}); the sign is flipped."
    if not 1 / _TOLERATED_FACTOR < gain < _TOLERATED_FACTOR:
        return f"the current's gain is {gain:.3g}; scale it so that it is about 1."
    return None


def _check_start_from_rest(chip: SteadyDrives) -> str | None:
    """A run at zero must begin the same after a high drive as after a low one."""
    early = slice(max(round(chip.info.nominal_tau / chip.info.dt), 10))

    def early_spikes_after(level: float) -> int:
        chip.deploy()
        total = 0
        for _ in range(2):
            chip.run(level)
            total += chip.run(0).counts[early].sum()
        return total

    def early_current_after(level: float) -> float:
        chip.trace(level)
        return chip.trace(0)[early].mean()

    after_high = early_spikes_after(TEST_LEVEL)
    after_low = early_spikes_after(-TEST_LEVEL)
    total = after_high + after_low
    counting_noise = np.sqrt(total)
    if abs(after_high - after_low) > 0.2 * total + 4 * counting_noise:
        return "a run begins where the last one ended; each must start from rest."
    if "current" in chip.info.signals:
        carried_over = early_current_after(TEST_LEVEL) - early_current_after(-TEST_LEVEL)
        if abs(carried_over) > 0.2 * TEST_LEVEL:
            return "a trace begins where the last one ended; each must start from rest."
    return None


def _step_response_lag(response: Array, info: DeviceInfo) -> float:
    """Return the area between a step response and its final value, in seconds."""
    area = np.cumsum(response)
    half = len(area) // 2
    final = (area[-1] - area[half]) / (len(area) - 1 - half)

    def lag_up_to(step: int) -> float:
        return (step - area[step] / final) * info.dt

    # A short window gathers less noise, but only a long one holds a slow response.
    early_lag = lag_up_to(half // 5)
    return lag_up_to(half) if early_lag > 1.5 * info.nominal_tau else early_lag


def _check_time_step(chip: SteadyDrives) -> str | None:
    info = chip.info
    has_current = "current" in info.signals
    if has_current:
        chip.deploy()
        at_rest = chip.trace(0).mean(1)
        stepped = chip.trace(0.5).mean(1)
    else:
        at_rest = chip.firing_at[0.0].counts
        stepped = chip.firing_at[TEST_LEVEL].counts
    lag = _step_response_lag(stepped - at_rest.mean(), info)
    too_long = lag > 0.8 * _TOLERATED_FACTOR * info.nominal_tau
    # Adapting or irregular neurons can hide a lag, so spikes only show one that is too long.
    too_short = has_current and lag < info.nominal_tau / _TOLERATED_FACTOR
    if too_long or too_short:
        return (
            f"synapses lag by {lag / info.dt:.3g} steps, or {lag:.3g} s at dt = {info.dt:g}, "
            f"but nominal_tau is {info.nominal_tau:g} s; "
            "the time step is wrong, or one is not in seconds."
        )
    return None


def _check_channel_order(chip: SteadyDrives) -> str | None:
    one_hot = np.eye(min(chip.info.max_channels or 3, 3))
    for wired in range(min(len(one_hot), 2)):
        chip.deploy(np.outer(np.ones(chip.n_neurons), one_hot[wired]))
        followed = [
            channel
            for channel, levels in enumerate(TEST_LEVEL * one_hot)
            if chip.activation(chip.run(*levels).rates) > 0.5
        ]
        if followed != [wired]:
            return (
                f"with only channel {wired} wired in `mixing`, "
                f"the neurons follow channels {followed}."
            )
    return None


def _check_neuron_order(chip: SteadyDrives) -> str | None:
    driven = chip.random_half
    chip.deploy(driven.astype(float))
    rates = chip.run(TEST_LEVEL).rates
    contrast = chip.activation(rates, driven) - chip.activation(rates, ~driven)
    if chip.n_neurons > 1 and contrast < 0.6:
        return "the neurons that fire are not those that `mixing` drives; row i is for neuron i."
    if "current" in chip.info.signals:
        change = np.abs(chip.current_change(0.5))
        should_move = driven[chip.traced]
        moved_wrongly = (change > 0.25 * change.max()) & ~should_move
        if should_move.any() and moved_wrongly.sum() > len(change) // 10:
            return "the columns of a trace are not in the order of `neurons`."
    return None


def _check_feedback(chip: SteadyDrives) -> str | None:
    """Half of the neurons are decoded into the drive of the others, which must match an input."""
    senders = chip.random_half
    sender_rates = np.where(senders, chip.firing_at[TEST_LEVEL].rates, 0)
    if chip.n_neurons < 2 or chip.info.max_channels == 1 or not sender_rates.any():
        return None

    def receivers_at(level: float) -> float:
        return chip.activation(chip.run(TEST_LEVEL, level).rates, ~senders)

    # The decoded drive is 0.4, and must act like an input within a third of that.
    mixing = np.column_stack([senders, ~senders]).astype(float)
    chip.deploy(mixing)
    weakest = receivers_at(0.3)
    strongest = receivers_at(0.53)
    flipped = receivers_at(-0.3)
    decoders = np.zeros(mixing.T.shape)
    decoders[1, senders] = 0.4 / sender_rates.sum()
    chip.deploy(mixing, decoders)
    found = receivers_at(0)
    if weakest < found < strongest:
        return None
    if found < flipped / 2:
        fault = "has the wrong sign"
    elif found <= weakest:
        fault = "is too weak"
    else:
        fault = "is too strong"
    return (
        f"the drive from decoded spikes {fault}. It must be decoders @ spikes / dt, "
        "on the channel of each row, with the time step that `info.dt` states."
    )


def _check_knobs(chip: SteadyDrives | crossbar_conformance.SteadyCrossbar) -> str | None:
    """Each knob must change the firing between its ends, and the defaults must bring it back."""
    device: Any = chip.device
    n = chip.info.n_neurons

    def set_knobs(**changed: int) -> None:
        codes = {
            knob.name: np.full(
                knob.group_of_each(n).max() + 1, changed.get(knob.name, knob.default)
            )
            for knob in chip.info.knobs
        }
        device.set_knobs(codes)

    def firing(**changed: int) -> Array:
        set_knobs(**changed)
        return chip.onset_counts()

    def distance(first: Array, second: Array) -> float:
        return float(np.abs(first - second).sum())

    as_opened, again = chip.onset_counts(), chip.onset_counts()
    noise = distance(as_opened, again) + 0.01 * as_opened.sum()
    # Each run's total shows a small change that all neurons share, which noise hides in each one.
    error_of_totals = np.sqrt(((as_opened - again) ** 2).sum(-1) + n / 4)

    def has_effect(knob: Knob) -> bool:
        low, high = (firing(**{knob.name: code}) for code in (knob.low, knob.high))
        is_shifted = np.abs((high - low).sum(-1)) > _CLEAR_ERRORS * error_of_totals
        return distance(low, high) > max(1.5 * noise, _STRAY_SPIKES) or bool(is_shifted.any())

    try:
        idle = [knob.name for knob in chip.info.knobs if not has_effect(knob)]
    finally:
        set_knobs()
    if distance(firing(), as_opened) > 3 * noise + _STRAY_SPIKES:
        return "the knobs' defaults do not give the chip as it opened; correct their `default`."
    if idle:
        return f'knob "{idle[0]}" does not change the firing; does set_knobs apply it?'
    return None


_CHECKS: dict[str, Callable[[SteadyDrives], str | None]] = {
    "spikes": _check_firing,
    "lost spikes": _check_lost_spikes,
    "trace shapes": _check_trace_shapes,
    "sign and gain": _check_sign_and_gain,
    "starting from rest": _check_start_from_rest,
    "time step": _check_time_step,
    "channel order": _check_channel_order,
    "neuron order": _check_neuron_order,
    "feedback": _check_feedback,
}

# The checks after these rely on whole spike trains, and would blame the wrong thing without.
_READ_SPIKES = ("spikes", "lost spikes")


def check_device(
    device: Device | Crossbar | str, timeout: float | None = None, via: str | None = None
) -> list[Finding]:
    """Run every check on a device, or on a spec, which is opened by `open_device` and closed."""
    opened: Any = open_device(device, timeout, via) if isinstance(device, str) else device
    require_device(opened, type(opened).__name__)
    checks: dict[str, Callable[[Any], str | None]]
    if isinstance(opened.info, CrossbarInfo):
        chip: Any = crossbar_conformance.SteadyCrossbar(opened)
        checks = crossbar_conformance.CHECKS | stated_limits.checks_for(opened.info)
        if takes_many_runs(opened):
            checks["several runs in one call"] = crossbar_conformance.check_many_runs
    else:
        chip, checks = SteadyDrives(opened), _CHECKS
    if opened.info.knobs:
        checks = checks | {"knobs": _check_knobs}
    findings = []
    try:
        for name, check in checks.items():
            findings.append(_attempt(name, check, chip))
            if name in _READ_SPIKES and not findings[-1].passed:
                break
    finally:
        if isinstance(device, str):
            findings.append(_attempt("closing", lambda chip: chip.device.close(), chip))
    return findings


def _attempt(name: str, check: Callable[[Any], str | None], chip: Any) -> Finding:
    try:
        with np.errstate(all="ignore"):
            problem = check(chip)
    except DeviceLostError:
        raise
    except CalibError as error:
        problem = str(error)
    except (Exception, SystemExit) as error:
        if is_interruption(error):
            raise KeyboardInterrupt from error
        problem = f"it raised {error_summary(error)}"
    return Finding(name, not problem, problem or "")
