"""Searching the codes of all neurons' knobs at once, with no assumed direction or curve.

A Kalman filter follows, for each neuron and quantity, its value and its slope against every knob.
So side effects are learnt as the knobs move, and late readings average out each other's noise.
"""

from collections.abc import Sequence

import numpy as np
from scipy.ndimage import median

from calib.base.arrays import Array
from calib.probe.trim.gauge import Reading
from devices.data_sheets import DeviceInfo, Knob, receptor_names

# Deviations of a knob's slope over its whole range: on what it is for, and on all else.
_OWN_SLOPE = 6.0
_SIDE_SLOPE = 0.6
# A slope changes by this share of itself for each whole range that its knob moves.
_CURVATURE = 1.6
# A knob is first tried by this share of its range, and never moves by more than the second.
_TRIAL_STEP = 0.12
MAX_STEP = 0.3
# A slope is believed at this many deviations.
_BELIEVED = 1.5
# A neuron that shows nothing has its threshold's knob tried at these shares of the range.
_BLIND_TRIALS = (0.78, 0.22, 1.0, 0.0)


def quantities_of(knob: Knob, info: DeviceInfo) -> list[int]:
    """Return the columns of a `Reading` that a knob is for."""
    names = receptor_names(info)
    if knob.moves == "threshold":
        return [2 * len(names)]
    first = 0 if knob.moves == "tau" else len(names)
    return [first + i for i, name in enumerate(names) if knob.receptor in (None, name)]


def trial_rounds(info: DeviceInfo) -> list[list[int]]:
    """Return groups of knobs that can be tried together: of one kind, for other quantities."""
    knobs, rounds = info.knobs, list[list[int]]()
    own = [set(quantities_of(knob, info)) for knob in knobs]
    for k, knob in enumerate(knobs):
        fitting = (
            others
            for others in rounds
            if all(knobs[j].moves == knob.moves and not own[j] & own[k] for j in others)
        )
        if (found := next(fitting, None)) is None:
            rounds.append([k])
        else:
            found.append(k)
    return rounds


class Search:
    """The state of a search. `codes` are (n, knobs), and `values` are like a `Reading`'s."""

    def __init__(self, info: DeviceInfo, codes: Array) -> None:
        self.knobs: Sequence[Knob] = info.knobs
        self.codes = codes.copy()
        self.own = [quantities_of(knob, info) for knob in self.knobs]
        self._groups = [knob.group_of_each(info.n_neurons) for knob in self.knobs]
        self._low, self._high = np.array([(knob.low, knob.high) for knob in self.knobs]).T
        n, size = len(codes), len(self.knobs) + 1
        deviations = np.full((2 * len(info.nominal_taus) + 1, size), _SIDE_SLOPE)

        for k, own in enumerate(self.own):
            deviations[own, k + 1] = _OWN_SLOPE
        deviations[:, 0] = 1e3
        self._state = np.zeros((n, *deviations.shape))
        self._covariance = np.tile(deviations[..., None] ** 2 * np.eye(size), (n, 1, 1, 1))
        self.is_known = np.zeros((n, len(deviations)), bool)
        self._last_seen = np.full(codes.shape, np.nan)
        self._blind_trials = np.zeros(n, int)

    @property
    def values(self) -> Array:
        """The best estimate at the present codes; NaN where the last reading showed nothing."""
        return np.where(self.is_known, self._state[..., 0], np.nan)

    @property
    def errors(self) -> Array:
        """The standard errors of `values`."""
        return np.sqrt(self._covariance[..., 0, 0])

    def slope(self, k: int) -> tuple[Array, Array]:
        """Return (n,), what one code of a knob does to its quantities, and where that is sure."""
        slope = self._state[:, self.own[k], k + 1].mean(1)
        deviation = np.sqrt(self._covariance[:, self.own[k], k + 1, k + 1].mean(1))
        return slope / (self._high[k] - self._low[k]), np.abs(slope) > _BELIEVED * deviation

    def take(self, reading: Reading) -> None:
        """Update the filter with a reading at the present codes."""
        self.is_known = np.isfinite(reading.values + reading.errors)
        missed = np.where(self.is_known, reading.values - self._state[..., 0], 0)
        noise = np.where(self.is_known, reading.errors, 1e9) ** 2
        column = self._covariance[..., 0].copy()
        gain = column / (column[..., :1] + noise[..., None])
        self._state += gain * missed[..., None]
        self._covariance -= gain[..., :, None] * column[..., None, :]
        is_seen = self.is_known.any(1)
        self._last_seen[is_seen] = self.codes[is_seen]

    def move_to(self, codes: Array) -> Array:
        """Take new codes, and return by how much each value may change."""
        steps = (codes - self.codes) / (self._high - self._low)
        self.codes = codes
        slopes = np.einsum("nqkk->nqk", self._covariance)[..., 1:]
        # Half of a slope's change acts within the step.
        change = _CURVATURE**2 * (self._state[..., 1:] ** 2 + slopes / 10) * steps[:, None] ** 2
        slopes += change / 2
        transition = np.tile(np.eye(steps.shape[1] + 1), (len(steps), 1, 1))
        transition[:, 0, 1:] = steps
        before = self._state[..., 0].copy()
        self._state = self._state @ transition.transpose(0, 2, 1)
        self._covariance = (
            transition[:, None] @ self._covariance @ transition.transpose(0, 2, 1)[:, None]
        )
        np.einsum("nqkk->nqk", self._covariance)[..., 1:] += change / 2
        return np.abs(self._state[..., 0] - before) + np.where(
            steps.any(1)[:, None], self.errors, 0
        )

    def _trial_step(self, k: int) -> Array:
        """Return (n,), a step towards the middle of the knob's range."""
        size = max(round(_TRIAL_STEP * (self._high[k] - self._low[k])), 1)
        return np.where(self.codes[:, k] <= (self._low[k] + self._high[k] + 1) / 2, size, -size)

    def trying(self, tried: list[int]) -> Array:
        """Return codes with some knobs moved, to see what they do."""
        codes = self.codes.copy()
        for k in tried:
            codes[:, k] += self._trial_step(k)
        return self._with_blind_trials(codes.clip(self._low, self._high))

    def towards(self, targets: Array, may_try: bool) -> Array:
        """Return the codes that come nearest to `targets`. Knobs of unknown effect `may_try`."""
        ranges = self._high - self._low
        slopes = self._state[..., 1:] / ranges
        steps = np.zeros(self.codes.shape)
        # Shared knobs go first, and coarse ones before fine, so that the others take up the rest.
        order = sorted(
            range(len(ranges)),
            key=lambda k: (self._groups[k].max(), -np.median(np.abs(self.slope(k)[0]))),
        )
        for _ in range(4):
            for k in order:
                own = self.own[k]
                expected = self.values[:, own] + np.einsum("nqk,nk->nq", slopes[:, own], steps)
                missing = np.ma.masked_invalid(targets[:, own] - expected).mean(1).filled(np.nan)
                slope, is_sure = self.slope(k)
                wanted = steps[:, k] + missing / np.where(is_sure, slope, np.nan)
                if may_try:
                    is_off = np.abs(missing) > 3 * self.errors[:, own].mean(1)
                    wanted = np.where(np.isnan(wanted) & is_off, self._trial_step(k), wanted)
                most = max(MAX_STEP * ranges[k], 1)
                wanted = self._by_group(k, wanted).clip(-most, most)
                steps[:, k] = (
                    np.clip(self.codes[:, k] + wanted.round(), self._low[k], self._high[k])
                    - self.codes[:, k]
                )
        codes = self.codes + steps.astype(int)
        return self._with_blind_trials(codes) if may_try else codes

    def _by_group(self, k: int, values: Array) -> Array:
        """Return (n,), the median of the known values in each neuron's group, or else 0."""
        groups, is_known = self._groups[k], np.isfinite(values)
        if self.knobs[k].groups is None or not is_known.any():
            return np.nan_to_num(values)
        present = np.unique(groups[is_known])
        medians = np.zeros(groups.max() + 1)
        medians[present] = median(values[is_known], groups[is_known], present)
        return medians[groups]

    def _with_blind_trials(self, codes: Array) -> Array:
        """Look for neurons that show nothing: where they were last seen, or all over the range."""
        is_blind = ~self.is_known.any(1)
        trials = np.append(_BLIND_TRIALS, np.nan)[
            np.minimum(self._blind_trials, len(_BLIND_TRIALS))
        ]
        self._blind_trials += is_blind
        for k, knob in enumerate(self.knobs):
            # A neuron that was seen before has gone too far. It goes back, and a little beyond.
            wanted = self._last_seen[:, k]
            if knob.moves == "threshold":
                wanted = np.clip(1.6 * wanted - 0.6 * self.codes[:, k], knob.low, knob.high)
                somewhere = np.nan_to_num(
                    knob.low + trials * (knob.high - knob.low), nan=knob.default
                )
                wanted = np.where(np.isnan(wanted), somewhere, wanted)
            wanted = np.where(is_blind, wanted, np.nan)
            groups = self._groups[k]
            is_lost = (np.bincount(groups, np.isfinite(wanted)) > 0.9 * np.bincount(groups))[groups]
            codes[is_lost, k] = self._by_group(k, wanted)[is_lost].round()
        return codes
