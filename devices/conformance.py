"""Testing a driver against the contract, from outside and with no model of its neurons."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from calib.base.arrays import Array
from calib.base.errors import CalibError, DeviceError
from devices.contract import Device, Weights
from devices.lookup import check_shape, open_device
from devices.replies import checked_rows, checked_spikes

_LEVEL = 0.8
_TRACED = 16
# Calibration adapts to a data sheet that is this far off.
_TOLERATED = 5.0


@dataclass(frozen=True)
class Finding:
    """One check; `problem` says in plain words what is wrong."""

    name: str
    passed: bool
    problem: str = ""


class _Bench:
    """Plays steady drives, and keeps the answers that several checks need."""

    def __init__(self, device: Device) -> None:
        self.device, self.info, self.n = device, device.info, device.info.n_neurons
        self.steps = int(np.clip(max(30 * self.info.nominal_tau, 1) / self.info.dt, 200, 200_000))

    def deploy(self, mixing: Array, decoders: Array | None = None) -> None:
        mixing = mixing.reshape(self.n, -1)
        self.device.deploy(Weights(0 * mixing.T if decoders is None else decoders, mixing))

    def run(self, *levels: float) -> tuple[Array, Array]:
        """Return the spikes in each step, and each neuron's rate in Hz over the second half."""
        inputs = np.tile(np.array(levels, float), (self.steps, 1))
        spikes = checked_spikes(self.device.run(inputs), self.steps, self.info)
        if (inputs != levels).any():
            raise DeviceError("it changed the caller's inputs in place.")
        late = np.bincount(spikes.neurons[spikes.steps >= self.steps // 2], minlength=self.n)
        return np.bincount(spikes.steps, minlength=self.steps), late / (
            self.steps - self.steps // 2
        ) / self.info.dt

    def trace(self, level: float, signal: str, neurons: Array, every: int = 1) -> Array:
        steps = self.steps - 1  # Not a multiple of `every`, where the row count is easily wrong.
        steps -= steps % 7 == 0
        rows = self.device.trace(np.full((steps, 1), level), signal, neurons, every)
        return checked_rows(rows, (-(-steps // every), len(neurons)))

    @cached_property
    def steady(self) -> dict[float, tuple[Array, Array]]:
        self.deploy(np.ones(self.n))
        return {level: self.run(level) for level in (0.0, -_LEVEL, _LEVEL)}

    @cached_property
    def swing(self) -> Array:
        """(n,) by how much each rate rises from rest to the test level."""
        return self.steady[_LEVEL][1] - self.steady[0.0][1]

    def share(self, rates: Array, neurons: Array | slice = slice(None)) -> float:
        """Return how far `neurons` are on the way from rest to the test level."""
        swing = self.swing[neurons]
        return float((rates - self.steady[0.0][1])[neurons] @ swing / (swing @ swing + 1e-300))

    @cached_property
    def driven(self) -> Array:
        """A half of the neurons, in no regular pattern."""
        return np.random.default_rng(0).permutation(self.n) < (self.n + 1) // 2

    @cached_property
    def sample(self) -> Array:
        """Some neurons to trace, out of order."""
        return np.random.default_rng(1).permutation(self.n)[
            : min(self.info.max_traces or _TRACED, _TRACED)
        ]


def _responds(bench: _Bench) -> str | None:
    low, high = bench.steady[-_LEVEL][1], bench.steady[_LEVEL][1]
    if np.abs(high - low).sum() <= 0.3 * max(high.sum(), low.sum()):
        return "firing does not follow the drive; are `inputs` and `mixing` applied?"
    return None


def _sign(bench: _Bench) -> str | None:
    if "current" in bench.info.signals:
        bench.deploy(np.ones(bench.n))
        up, down = (
            bench.trace(x, "current", bench.sample)[bench.steps // 2 :].mean(0) for x in (0.3, -0.3)
        )
        gain = float(np.median(up - down)) / 0.6
        if gain < 0:
            return (
                f"a positive drive gives a negative current (gain {gain:.2g}); the sign is flipped."
            )
        if not 1 / _TOLERATED < gain < _TOLERATED:
            return f"the current's gain is {gain:.3g}; scale it so that it is about 1."
    elif bench.swing.sum() < 0:
        return "firing falls as the drive rises; the sign of the drive is probably flipped."
    return None


def _shapes(bench: _Bench) -> str | None:
    for signal in bench.info.signals:
        bench.deploy(np.ones(bench.n))
        whole, thin = (bench.trace(0.3, signal, bench.sample, every).mean(1) for every in (1, 7))
        if signal == "current":
            count = min(len(thin), bench.steps // 20)
            right, wrong = (np.abs(thin[:count] - x[:count]).mean() for x in (whole[::7], whole))
            if wrong < right / 2:
                return "with every=7, trace must return steps 0, 7, 14..., not the first rows."
    return None


def _from_rest(bench: _Bench) -> str | None:
    early = max(round(bench.info.nominal_tau / bench.info.dt), 10)
    starts = []
    for level in (_LEVEL, -_LEVEL):
        bench.deploy(np.ones(bench.n))
        counts = []
        for _ in range(2):
            bench.run(level)
            counts.append(bench.run(0)[0][:early].sum())
        starts.append(sum(counts))
    if abs(starts[0] - starts[1]) > 0.2 * sum(starts) + 4 * np.sqrt(sum(starts)):
        return "a run begins where the last one ended; each must start from rest."
    if "current" in bench.info.signals:
        after = []
        for level in (_LEVEL, -_LEVEL):
            bench.trace(level, "current", bench.sample)
            after.append(bench.trace(0, "current", bench.sample)[:early].mean())
        if abs(after[0] - after[1]) > 0.2 * _LEVEL:
            return "a trace begins where the last one ended; each must start from rest."
    return None


def _time_step(bench: _Bench) -> str | None:
    info = bench.info
    if "current" in info.signals:
        bench.deploy(np.ones(bench.n))
        rest, rise = (bench.trace(level, "current", bench.sample).mean(1) for level in (0, 0.5))
    else:
        rest, rise = bench.steady[0.0][0], bench.steady[_LEVEL][0]
    # The area between a step response and its final value is its lag.
    area = np.cumsum(rise - rest.mean())
    half = len(area) // 2
    final = (area[-1] - area[half]) / (len(area) - 1 - half)
    lags = [(end - area[end] / final) * info.dt for end in (half // 5, half)]
    lag = lags[1] if lags[0] > 1.5 * info.nominal_tau else lags[0]
    # Adapting or irregular neurons can hide a synapse's lag, so spikes only show one that is too
    # long.
    if lag > 0.8 * _TOLERATED * info.nominal_tau or (
        "current" in info.signals and lag < info.nominal_tau / _TOLERATED
    ):
        return (
            f"synapses lag by {lag / info.dt:.3g} steps, or {lag:.3g} s at dt = {info.dt:g}, but "
            f"nominal_tau is {info.nominal_tau:g} s; the time step is wrong, or one is not in "
            f"seconds."
        )
    return None


def _channel_order(bench: _Bench) -> str | None:
    for wired in (0, 1):
        bench.deploy(np.outer(np.ones(bench.n), np.eye(3)[wired]))
        shares = [bench.share(bench.run(*_LEVEL * row)[1]) for row in np.eye(3)]
        heard = [channel for channel, share in enumerate(shares) if share > 0.5]
        if heard != [wired]:
            return (
                f"with only channel {wired} wired in `mixing`, the neurons follow channels {heard}."
            )
    return None


def _neuron_order(bench: _Bench) -> str | None:
    driven = bench.driven
    bench.deploy(driven.astype(float))
    rates = bench.run(_LEVEL)[1]
    if bench.n > 1 and bench.share(rates, driven) - bench.share(rates, ~driven) < 0.6:
        return "the neurons that fire are not those that `mixing` drives; row i is for neuron i."
    if "current" in bench.info.signals:
        up, down = (
            bench.trace(x, "current", bench.sample)[bench.steps // 2 :].mean(0) for x in (0.5, -0.5)
        )
        moved = np.abs(up - down) > 0.25 * np.abs(up - down).max()
        if (moved & ~driven[bench.sample]).sum() > len(moved) // 10 and driven[bench.sample].any():
            return "the columns of a trace are not in the order of `neurons`."
    return None


def _feedback(bench: _Bench) -> str | None:
    """Half of the neurons are decoded into the drive of the others, which must match an input."""
    source = bench.driven
    rates = bench.steady[_LEVEL][1] * source
    if bench.n < 2 or not rates.any():
        return None
    mixing = np.column_stack([source, ~source]).astype(float)
    bench.deploy(mixing)
    low, high, flipped = (bench.share(bench.run(_LEVEL, x)[1], ~source) for x in (0.3, 0.53, -0.3))
    bench.deploy(mixing, np.vstack([0 * rates, source * 0.4 / rates.sum()]))
    found = bench.share(bench.run(_LEVEL, 0)[1], ~source)
    if low < found < high:
        return None
    how = (
        "has the wrong sign"
        if found < flipped / 2
        else "is too weak"
        if found <= low
        else "is too strong"
    )
    return (
        f"the drive from decoded spikes {how}. It must be decoders @ spikes / dt, on the "
        f"channel of "
        "each row, with the time step that `info.dt` states."
    )


_CHECKS: dict[str, Callable[[_Bench], str | None]] = {
    "spikes": _responds,
    "trace shapes": _shapes,
    "sign and gain": _sign,
    "starting from rest": _from_rest,
    "time step": _time_step,
    "channel order": _channel_order,
    "neuron order": _neuron_order,
    "feedback": _feedback,
}


def check_device(device: Device | str) -> list[Finding]:
    """Run every check on a device, or on a spec, which is opened and closed."""
    opened = open_device(device) if isinstance(device, str) else device
    check_shape(opened, type(opened).__name__)
    bench, findings = _Bench(opened), []
    try:
        for name, check in _CHECKS.items():
            findings.append(_attempt(name, check, bench))
            if not findings[0].passed:  # All the others read spikes.
                break
    finally:
        if isinstance(device, str):
            findings.append(_attempt("closing", lambda bench: bench.device.close(), bench))
    return findings


def _attempt(name: str, check: Callable[[_Bench], str | None], bench: _Bench) -> Finding:
    try:
        with np.errstate(all="ignore"):
            problem = check(bench)
    except (Exception, SystemExit) as error:
        problem = (
            str(error)
            if isinstance(error, CalibError)
            else f"it raised {type(error).__name__}: {error}"
        )
    return Finding(name, not problem, problem or "")
