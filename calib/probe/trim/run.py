"""A whole trim: a reading, a trial of each knob, and then rounds towards the targets."""

from dataclasses import replace

import numpy as np

from calib.base.arrays import Array
from calib.base.errors import DeviceError
from calib.base.progress import track
from calib.model.knob_settings import TrimRecord
from calib.probe.session import Session
from calib.probe.trim.gauge import Gauge, Reading, TrimProbe
from calib.probe.trim.outcomes import outcomes
from calib.probe.trim.search import Search, trial_rounds
from calib.probe.trim.slow_knobs import announce_settings
from devices.data_sheets import receptor_names

# The shares of a calibration's probe: for the first reading, each trial, and each round. The last
# round only shows the result.
_FIRST_SHARE = 0.2
_TRIAL_SHARE = 0.1
_ROUND_SHARES = (0.1, 0.1, 0.1, 0.2, 0.35, 0.45, 0.3)
# Knobs of unknown effect, and neurons that show nothing, are tried in this many rounds.
_TRYING_ROUNDS = 4
# Thresholds are spread over this part of the working range.
_THRESHOLDS = (-0.85, 0.7)
# Neurons are ranged again if a gain or a threshold may have changed by more than this.
_FAR = 0.15


class _Targets:
    """What each quantity is brought to. Gains go to the median that the chip first shows."""

    def __init__(self, taus: Array, n: int, probe: TrimProbe) -> None:
        self._log_taus = np.log(taus)
        self._probe = probe
        self.log_gains = np.full(len(taus), np.nan)
        self._places: Array | None = None
        self._first_units = np.full(n, np.nan)

    def _units(self, values: Array) -> Array:
        """Return (n,), the working range in units of each neuron's own range."""
        return self._probe.working_ranges(values[:, len(self._log_taus)])

    def threshold_units(self, values: Array) -> Array:
        """Return (n,), the working range in the units that `rescaled` gives thresholds."""
        return self._units(values) / self._first_units

    def rescaled(self, reading: Reading) -> Reading:
        """Return the reading with thresholds in units of the working range as each first had it."""
        is_new = np.isnan(self._first_units)
        self._first_units[is_new] = self._units(reading.values)[is_new]
        scale = np.ones(reading.values.shape)
        scale[:, -1] = self._first_units
        return Reading(reading.values / scale, reading.errors / scale, reading.fires)

    def note(self, reading: Reading) -> None:
        """Settle whatever is still open, from a reading."""
        values = reading.values
        gains = np.ma.masked_invalid(values[:, len(self._log_taus) : -1])
        self.log_gains = np.where(
            np.isnan(self.log_gains), np.ma.median(gains, 0).filled(np.nan), self.log_gains
        )
        if self._places is None:  # Thresholds keep their order, so that they move least.
            thresholds = values[:, -1] / self.threshold_units(values)
            thresholds = np.where(
                np.isnan(thresholds), np.where(reading.fires, -np.inf, np.inf), thresholds
            )
            ranks = np.argsort(np.argsort(thresholds, kind="stable"))
            self._places = np.interp(ranks + 0.5, (0, len(ranks)), _THRESHOLDS)

    def of(self, values: Array) -> Array:
        """Return (n, quantities), for neurons that now have these values."""
        common = np.tile(np.append(self._log_taus, self.log_gains), (len(values), 1))
        return np.column_stack([common, self._places * self.threshold_units(values)])

    def as_recorded(self, values: Array) -> Array:
        """Return time constants in seconds, gains over their target, and thresholds in range."""
        count = len(self._log_taus)
        taus, gains = values[:, :count], values[:, count:-1] - self.log_gains
        return np.column_stack(
            [np.exp(taus), np.exp(gains), values[:, -1] / self.threshold_units(values)]
        )


def trim_knobs(session: Session, probe: TrimProbe, taus: Array, seed: int) -> TrimRecord:
    """Search the knobs from their present codes, and leave the session with the best.

    `taus`, (receptors,), are the time constants that are wanted.
    """
    info, settings = session.info, session.knob_settings
    assert settings is not None
    gauge = Gauge(session, probe, np.random.default_rng(seed))
    # A reading does not show adaptation, so its knobs stay as they are.
    turned = [k for k, knob in enumerate(info.knobs) if knob.moves != "adaptation"]
    knobs = tuple(info.knobs[k] for k in turned)
    search = Search(replace(info, knobs=knobs), settings.codes[:, turned])
    trials = trial_rounds(replace(info, knobs=knobs))
    targets = _Targets(taus, info.n_neurons, probe)
    announce_settings(info, len(trials) + len(_ROUND_SHARES))

    def read(codes: Array, share: float) -> Reading:
        changes = search.move_to(codes)[:, len(taus) :]
        all_codes = settings.codes.copy()
        all_codes[:, turned] = codes
        session.turn_knobs(replace(settings, codes=all_codes))
        has_moved = (changes.max(1) > _FAR).mean() > 0.01
        reading = targets.rescaled(gauge.read(share, has_moved))
        search.take(reading)
        targets.note(reading)
        return reading

    first = last = read(search.codes, _FIRST_SHARE)
    for step in track(range(len(trials) + len(_ROUND_SHARES)), "Trimming", 0.6):
        if step < len(trials):
            last = read(search.trying(trials[step]), _TRIAL_SHARE)
        else:
            number = step - len(trials)
            codes = search.towards(targets.of(search.values), may_try=number < _TRYING_ROUNDS)
            last = read(codes, _ROUND_SHARES[number])
    if np.isnan(last.values).all():
        raise DeviceError(
            f'no neuron of board "{info.board_id}" follows its input at '
            "any setting that was tried; "
            "test the driver with calib check-device."
        )
    names = receptor_names(info)
    kinds = [*["tau"] * len(names), *["gain"] * len(names), "threshold"]
    wanted = targets.of(search.values)
    recorded = targets.as_recorded(wanted)
    recorded[:, -1] = wanted[:, -1] / targets.threshold_units(search.values)
    return TrimRecord(
        kinds=np.array(kinds),
        receptors=np.array([*names, *names, ""]),
        before=targets.as_recorded(first.values),
        after=targets.as_recorded(last.values),
        targets=recorded,
        outcomes=outcomes(search, wanted, kinds, targets.threshold_units(search.values)),
    )
