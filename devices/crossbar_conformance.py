"""Testing a crossbar's driver against the contract, from outside and with no model of its neurons.

Each check returns what is wrong in plain words, or None.
"""

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np

from calib.base.arrays import Array, join
from devices.connection_table import ConnectionTable
from devices.contract import Crossbar, Run, Spikes
from devices.data_sheets import data_sheet, limits_of
from devices.input_lines import (
    Feed,
    feed_rate,
    feed_spikes,
    feed_table,
    groups_within_limits,
    make_feed,
    most_steps,
    share_lines,
    strongest_drive,
)
from devices.replies import checked_replies, checked_spikes
from devices.spike_loss import dropped_share, fills_buffer, looks_cut_short

_TAUS_IN_A_RUN = 10
_DRIVE_FACTOR = 2.0
# Other receptors get these shares of the main one's drive. A shunt would silence at the first.
_OTHER_SHARES = (1.0, 0.02)
# Runs are sized for a buffer as if neurons fired at this rate, in Hz at biological speed.
_FASTEST_RATE = 500.0
# A drive is clear if it changes the chip's mean rate by this share of the most that any does.
_CLEAR_SHARE = 0.4


class SteadyCrossbar:
    """A crossbar under steady drives. `main` is the receptor that most checks go through."""

    def __init__(self, device: Crossbar) -> None:
        self.device = device
        self.info = data_sheet(device.info)
        self.limits = limits_of(self.info)
        self.n = self.info.n_neurons
        self.steps = max(self.info.steps(_TAUS_IN_A_RUN * self.info.nominal_taus.max()), 500)
        self.steps = min(self.steps, self.info.max_steps or self.steps)
        if self.info.max_spikes is not None:
            fastest = self.n * _FASTEST_RATE / self.info.scaled(1) * self.info.dt
            self.steps = min(self.steps, max(int(self.info.max_spikes / fastest), self.steps // 2))
        self.main = int(np.argmax(self.info.directions))
        self.lines = share_lines(self.info, 2)
        self.half = np.random.default_rng(0).permutation(self.n) < self.n / 2

    def feed(self, receptor: int, drives: Array | float, group: int = 0) -> Feed:
        """Return steady drives through one of two groups of lines."""
        return make_feed(self.info, receptor, self.lines[group], drives * np.ones(self.n))

    def play(
        self, feeds: Sequence[Feed], table: ConnectionTable | None = None, steps: int = 0
    ) -> Spikes:
        """Fire the feeds' lines steadily, through their own connections or others."""
        steps = steps or self.steps
        inputs = feed_spikes(self.info, feeds, np.ones((steps, len(feeds))))
        table = feed_table(self.info, feeds) if table is None else table
        table = table.only(~table.in_bad_slots(self.info))
        groups, parts = groups_within_limits(self.info, table), []
        for group in np.unique(groups):
            table.only(groups[table.targets] == group).program(self.device)
            spikes = checked_spikes(self.device.play(inputs, steps), steps, self.info)
            kept = groups[spikes.neurons] == group
            parts.append(Spikes(spikes.steps[kept], spikes.neurons[kept]))
        return join(parts)

    def rates(self, feeds: Sequence[Feed], table: ConnectionTable | None = None) -> Array:
        """Return the `late_rates` under some feeds."""
        return self.late_rates(self.play(feeds, table))

    def late_rates(self, spikes: Spikes) -> Array:
        """Return (n,) in Hz, over the second half of a run."""
        late = spikes.neurons[spikes.steps >= self.steps // 2]
        return np.bincount(late, minlength=self.n) / (self.steps / 2 * self.info.dt)

    def ladder(self, receptor: int, group: int = 0) -> Array:
        """Return drives from the weakest that is steady to the strongest that lines can give."""
        strongest = strongest_drive(self.info, receptor, self.lines[group])
        weakest = min(5 / self.info.nominal_taus[receptor], strongest)
        return np.geomspace(weakest, strongest, 2 + int(np.log(strongest / weakest) / np.log(3)))

    @cached_property
    def at_rest(self) -> Array:
        """(n,) the rates with no drive."""
        return self.rates([self.feed(self.main, 0)])

    @cached_property
    def clear_drive(self) -> tuple[float, Array]:
        """The weakest drive on the main receptor that changes the rates clearly, and those."""
        tried = [
            (drive, self.rates([self.feed(self.main, drive)])) for drive in self.ladder(self.main)
        ]
        changes = np.array([abs((rates - self.at_rest).mean()) for _, rates in tried])
        # Neurons without a refractory period never saturate, and the most is then no guide.
        enough = min(
            _CLEAR_SHARE * changes.max(), 2 * self.at_rest.mean() + 5 / self.info.nominal_tau
        )
        return tried[int(np.argmax(changes >= enough))]

    def onset_counts(self) -> Array:
        """Return each neuron's spikes soon after each receptor's drive is switched on."""
        steps = min(self.info.steps(2 * self.info.nominal_taus.max()), self.steps)
        drive = self.clear_drive[0]
        counts = [
            np.bincount(
                self.play(
                    [self.feed(self.main, drive), self.feed(r, share * drive, 1)],
                    steps=steps,
                ).neurons,
                minlength=self.n,
            )
            for r in range(len(self.limits.receptors))
            for share in ((0,) if r == self.main else _OTHER_SHARES)
        ]
        return np.array(counts)

    def activation(self, rates: Array, neurons: Array | slice = slice(None)) -> float:
        """Return where rates lie between rest, at 0, and those under the clear drive, at 1."""
        full = (self.clear_drive[1] - self.at_rest)[neurons].sum()
        return float((rates - self.at_rest)[neurons].sum() / full)


def _check_firing(chip: SteadyCrossbar) -> str | None:
    if min(chip.limits.n_inputs, chip.limits.most_connections or 2) < 2:
        return "calibration needs at least 2 input lines, and a fan-in of 2."
    driven = chip.clear_drive[1]
    if np.abs(driven - chip.at_rest).sum() <= 0.3 * max(driven.sum(), chip.at_rest.sum()):
        return (
            "firing does not follow the input spikes; "
            "are the lines the last columns of `weights`, after the neurons?"
        )
    return None


def _check_lost_spikes(chip: SteadyCrossbar) -> str | None:
    excites = chip.info.directions[chip.main] > 0
    feeds = [chip.feed(chip.main, chip.clear_drive[0] * excites)]
    steps = int(min(4 * chip.steps, most_steps(chip.info, feeds)))
    spikes = chip.play(feeds, steps=steps)
    if not fills_buffer(spikes, chip.info) and looks_cut_short(spikes, steps, chip.info):
        return (
            f"a steady run falls silent after {len(spikes.steps):,} spikes, as when a buffer is "
            "full; read it out during the run, or state max_spikes in `info`."
        )
    if share := dropped_share(spikes):
        return f"about {share:.1%} of the spikes are lost: regular trains have gaps of one spike."
    return None


def _check_signs(chip: SteadyCrossbar) -> str | None:
    drive, driven = chip.clear_drive
    if np.sign((driven - chip.at_rest).sum()) != chip.info.directions[chip.main]:
        return f'"{chip.limits.names[chip.main]}" acts against its sign; check the order.'
    held = chip.feed(chip.main, drive * (chip.info.directions[chip.main] > 0))
    before = chip.rates([held]).sum()
    for index, receptor in enumerate(chip.limits.receptors):
        for weight_sign in (1,) if receptor.sign else (1, -1):
            # Excitation is seen from rest, and inhibition on neurons that are made to fire.
            wanted = weight_sign * receptor.direction
            base, start = ([], chip.at_rest.sum()) if wanted > 0 else ([held], before)
            change = 0.0
            for level in chip.ladder(index, 1):
                change = chip.rates([*base, chip.feed(index, weight_sign * level, 1)]).sum() - start
                if abs(change) > 0.3 * before:
                    break
            what = f'{"a negative weight on " * (weight_sign < 0)}"{receptor.name}"'
            if abs(change) <= 0.1 * before:
                return f"{what} does not change the firing; weights[r] is for receptor r."
            if change * wanted < 0:
                return (
                    f"{what} {'lowers' if change < 0 else 'raises'} the firing, against its sign."
                )
    return None


def _check_start_from_rest(chip: SteadyCrossbar) -> str | None:
    early = chip.info.steps(chip.info.nominal_taus[chip.main])

    def early_spikes_after(drive: float) -> int:
        feed = chip.feed(chip.main, chip.clear_drive[0] * _DRIVE_FACTOR)
        chip.play([feed._replace(rate=feed.rate * bool(drive))])
        # The weights stay, since programming them may be what resets the chip.
        nothing = Spikes(np.zeros(0, int), np.zeros(0, int))
        spikes = checked_spikes(chip.device.play(nothing, chip.steps), chip.steps, chip.info)
        return int((spikes.steps < early).sum())

    after_rest, after_drive = early_spikes_after(0), early_spikes_after(1)
    total = after_rest + after_drive
    if abs(after_drive - after_rest) > 0.2 * total + 4 * np.sqrt(total):
        return "a run begins where the last one ended; each must start from rest."
    return None


def _check_time_step(chip: SteadyCrossbar) -> str | None:
    spikes = chip.play([chip.feed(chip.main, chip.clear_drive[0])])
    change = np.bincount(spikes.steps, minlength=chip.steps) - chip.at_rest.sum() * chip.info.dt
    final = change[-chip.steps // 5 :].mean()
    lag = (chip.steps - change.sum() / final) * chip.info.dt
    nominal = chip.info.nominal_taus[chip.main]
    if lag > 3.5 * nominal:
        return (
            f"firing lags by at least {lag:.3g} s at dt = {chip.info.dt:g}, but nominal_tau is "
            f"{nominal:g} s; the time step is wrong, or one is not in seconds."
        )
    return None


def _check_line_order(chip: SteadyCrossbar) -> str | None:
    first, second = (chip.feed(chip.main, chip.clear_drive[0], group) for group in (0, 1))
    followed = [
        chip.activation(chip.rates([firing], feed_table(chip.info, [wired]))) > 0.3
        for wired in (first, second)
        for firing in (first, second)
    ]
    if followed != [True, False, False, True]:
        return (
            "neurons do not follow just the lines that they are wired to; line k is column n + k."
        )
    return None


def _check_neuron_order(chip: SteadyCrossbar) -> str | None:
    rates = chip.rates([chip.feed(chip.main, chip.clear_drive[0] * chip.half)])
    if chip.n > 1 and chip.activation(rates, chip.half) - chip.activation(rates, ~chip.half) < 0.6:
        return "the neurons that fire are not those that are driven; weights[r, i] is for neuron i."
    return None


def _among_halves(
    chip: SteadyCrossbar, rates: Array, drive: float
) -> tuple[ConnectionTable, Array]:
    """Return connections that give the second half about `drive` from the first, at these `rates`.

    With them comes (n,), True for the neurons that the fan-out lets them reach.
    """
    limits = chip.limits
    count = min(limits.most_connections or chip.n, limits.rows_per_group or 64, 64)
    senders = np.argsort(-rates)[: min(count // (2 if limits.row_groups else 1), (chip.n + 1) // 2)]
    levels = limits.receptors[chip.main].levels
    wanted = np.floor(drive * np.arange(len(senders) + 1) / len(senders) / rates[senders].mean())
    row = np.minimum(np.diff(wanted), levels).astype(int)
    receivers = np.flatnonzero(~chip.half)[: limits.fan_out]
    targets, places = np.nonzero(np.tile(row, (len(receivers), 1)))
    receptors = np.full(len(places), chip.main)
    table = ConnectionTable(receptors, receivers[targets], senders[places], row[places], places)
    return table, np.isin(np.arange(chip.n), receivers)


def _check_feedback(chip: SteadyCrossbar) -> str | None:
    """Half of the neurons drive the others, which must match the same drive from the lines."""
    drive, driven = chip.clear_drive
    excites = chip.info.directions[chip.main] > 0
    sending = chip.feed(chip.main, drive * chip.half * excites)
    from_lines = feed_table(chip.info, [sending])
    is_sender = chip.half & (groups_within_limits(chip.info, from_lines) == 0)
    sender_rates = np.where(is_sender, driven if excites else chip.at_rest, 0)
    if chip.n < 2 or not sender_rates.any():
        return None
    inner, receivers = _among_halves(chip, sender_rates, drive)
    table = from_lines.only(is_sender[from_lines.targets]).joined(inner)
    found = chip.activation(chip.rates([sending], table), receivers)
    given = inner.weights @ sender_rates[inner.sources] / receivers.sum()
    # A weight need not be worth its size, so the lines get weights like these.
    group, level = chip.lines[0], float(np.mean(inner.weights)) if len(inner.weights) else 1.0

    def through_lines(factor: float) -> float:
        drives = np.full(chip.n, factor * given)
        rate = feed_rate(chip.info, chip.main, group, drives, level * len(group.lines))
        feed = make_feed(chip.info, chip.main, group, drives, rate, level)
        return chip.activation(chip.rates([feed]), receivers)

    weakest, strongest = through_lines(0.6), through_lines(1.6)
    if weakest - 0.02 <= found <= strongest + 0.02:
        return None
    return (
        f"spikes of neurons act too {'weakly' if found < weakest else 'strongly'} beside those of "
        "the lines; weights[r, i, j] is from source j to neuron i, in one unit for all sources."
    )


def check_many_runs(chip: SteadyCrossbar) -> str | None:
    """Each run of `play_many` must go through its own weights, and come back in its own place."""
    drive, driven = chip.clear_drive
    feeds = [chip.feed(chip.main, drive)]
    table = feed_table(chip.info, feeds)
    members = groups_within_limits(chip.info, table) == 0
    inputs = feed_spikes(chip.info, feeds, np.ones((chip.steps, 1)))
    tables = table.only(members[table.targets]), table.only(table.targets < 0)
    runs = [Run(x.as_array(chip.info), inputs, chip.steps) for x in (*tables, tables[1])]
    replies = checked_replies(chip.device.play_many(runs), runs, chip.info)  # type: ignore[attr-defined]
    expected = [rates[members].mean() for rates in (driven, chip.at_rest, chip.at_rest)]
    for number, (spikes, rate) in enumerate(zip(replies, expected), 1):
        found = chip.late_rates(spikes)[members].mean()
        if abs(found - rate) > abs(expected[0] - expected[1]) / 2:
            return (
                f"run {number} of `play_many` gives {found:.3g} Hz, where `play` gives "
                f"{rate:.3g} Hz; each run has weights of its own, and starts from rest."
            )
    return None


CHECKS: dict[str, Callable[[SteadyCrossbar], str | None]] = {
    "spikes": _check_firing,
    "lost spikes": _check_lost_spikes,
    "signs": _check_signs,
    "starting from rest": _check_start_from_rest,
    "time step": _check_time_step,
    "line order": _check_line_order,
    "neuron order": _check_neuron_order,
    "feedback": _check_feedback,
}
