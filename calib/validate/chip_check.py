"""Is this the chip, as it was? Any run of some weights answers that, from its own spikes."""

from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array, diags_array, hstack

from calib.base.arrays import Array, thinning
from calib.identify.drift.shared_shifts import RunComparison
from calib.model.calibration import Calibration
from calib.refine.playback import ChipRun
from calib.solve.modelled_chip import ModelledChip
from calib.solve.played_run import PlayedRun
from calib.solve.solution import Solution
from calib.validate.drift_effect import added_error, connections_of, modelled_chip
from calib.validate.task import task_channels
from devices.data_sheets import DeviceInfo

# Another chip shows in so many neurons, within so many lags. No run shorter than the last tells.
_FEW_NEURONS, _FEW_LAGS, _LEAST_LAGS = 48, 16, 4
# Of a longer run, only so many steps of neurons are compared.
_MAX_NEURON_STEPS = 2**22
# A shift counts beyond so many standard errors, and beyond what the model is known to miss.
_SIGMAS = 3.0
# A model with no dynamic responses misses the lag by up to this share.
_STATIC_ERROR = 0.05
# A sensor shows a change from this many degrees. Synapses move by about 1% for each.
_DEGREES = 0.3
# A readout may be losing spikes if the chip fires less than this share of the model's.
_FEW_SPIKES = 0.97


class ChipCheck:
    """Compares a run with the model that its weights hold. Each finding is made when asked for.

    `temperature` is the chip's, if it has a sensor.
    """

    def __init__(self, solution: Solution, run: ChipRun, temperature: float | None = None) -> None:
        self._solution, self._run, self._chip = solution, run, modelled_chip(solution)
        self._connections = connections_of(solution)
        self._used = np.flatnonzero(solution.layout.used)
        self._temperatures = temperature, solution.info.temperature

    def against(self, calibration: Calibration) -> "ChipCheck":
        """Return the check of the same run against another calibration of the board."""
        solution = replace(self._solution, modelled=self._chip.of_calibration(calibration))
        return ChipCheck(solution, self._run, self._temperatures[0])

    def _compare(self, neurons: Array, lags: float) -> RunComparison | None:
        """Return the comparison over the first `lags` of the run; None if that tells nothing."""
        solution, chip, (channels, spikes) = self._solution, self._chip, self._run
        steps = solution.info.steps(lags * solution.basis.time_unit)
        if len(channels) * solution.info.dt < _LEAST_LAGS * solution.basis.time_unit:
            return None
        channels = channels[:steps]
        played = PlayedRun.of(solution.program, solution.info, channels, spikes, chip.step)
        found = RunComparison(
            chip.model, self._connections, *played, chip.step, neurons, chip.quickest
        )
        return found if found.is_telling else None

    @cached_property
    def _whole(self) -> RunComparison | None:
        seconds = _MAX_NEURON_STEPS / self._solution.info.n_neurons * self._chip.step
        return self._compare(self._used, max(seconds / self._solution.basis.time_unit, _FEW_LAGS))

    @property
    def is_telling(self) -> bool:
        """Whether the run was long enough, and had spikes enough, to show the state of the chip."""
        return self._whole is not None

    @cached_property
    def is_other_chip(self) -> bool:
        """Whether these are other neurons than the weights were solved for."""
        if self._solution.verdict == "bad":  # Such a loop may leave all that was calibrated.
            return False
        brief = self._compare(self._used[thinning(len(self._used), _FEW_NEURONS + 1)], _FEW_LAGS)
        if brief is not None and not brief.is_other_chip:
            return False
        return self._whole is not None and self._whole.is_other_chip

    @property
    def lacks_spikes(self) -> bool:
        """Whether the chip gave fewer spikes than its model does, as a lossy readout would."""
        return self._whole is None or self._whole.spike_share < _FEW_SPIKES

    @property
    def lag_error(self) -> float:
        """The standard error of the shift of the lag."""
        return np.inf if self._whole is None else float(self._whole.errors[0])

    @cached_property
    def _loop_decoders(self) -> Array:
        """(D, used neurons) what each one's rate feeds back into each represented value."""
        encoders = csr_array(self._solution.layout.scaled_encoders.T)
        to_values = diags_array(1 / (encoders.power(2).sum(1) + 1e-300)) @ encoders
        by_receptor = hstack([to_values * gains for gains in self._chip.model.gains.T], "csr")
        mixing, decoders = map(csr_array, (self._connections.mixing, self._connections.decoders))
        return (by_receptor @ mixing @ decoders)[:, self._used].toarray()

    def change(self, with_threshold: bool = True) -> tuple[Array, Array]:
        """Return the shifts, (3,), from the weights' model, and the loop's offsets, (D,)."""
        if self._whole is None:
            return np.zeros(3), self._chip.offsets
        return self._whole.as_decoded(self._loop_decoders, with_threshold)

    @property
    def present_chip(self) -> ModelledChip:
        """The weights' model, as this run shows it."""
        shifts, offsets = self.change()
        return replace(self._chip.moved(shifts), offsets=offsets)

    def added_error(self, runs: list[Array]) -> float:
        """Return the NRMSE that the change of the chip adds on some runs' channels."""
        present, is_silent = self.present_chip, np.zeros(self._solution.info.n_neurons, bool)
        is_silent[self._used] = self._whole is not None and self._whole.is_silent
        model = replace(present.model, tuning=present.model.tuning.silenced(is_silent))
        return added_error(self._solution, model, runs, present.offsets)

    @cached_property
    def added_here(self) -> float:
        """The same on this run. No chip follows a chaotic system, so there it is on the task."""
        if self._whole is None:
            return 0.0
        is_chaotic = self._solution.system.task.is_chaotic
        return self.added_error(
            task_channels(self._solution) if is_chaotic else [self._run.channels]
        )

    @property
    def _degrees(self) -> float:
        now, then = self._temperatures
        return 0.0 if now is None or then is None else now - then

    @property
    def has_moved(self) -> bool:
        """Whether the chip differs from the weights' model beyond doubt."""
        if (found := self._whole) is None:
            return False
        calibration = self._chip.calibration
        known_miss = _STATIC_ERROR * (calibration.model.tuning.dynamics is None)
        if (check := calibration.network_check) is not None:
            # The check was of another network. Only a run of these weights shows their own miss.
            was_run = self._chip.offsets.any()
            known_miss = max(check.loop_error, check.lag_error) * (1 if was_run else _SIGMAS)
        is_shifted = np.abs(found.shifts) > np.maximum(_SIGMAS * found.errors, known_miss)
        return bool(is_shifted.any() or found.is_silent.any() or abs(self._degrees) > _DEGREES)

    def expected_error(self, own: float) -> float:
        """Return the likely NRMSE of this run, for weights whose own error is `own`."""
        # On a chip that has not moved, what seems to be added is that same error.
        return (
            float(np.hypot(own, self.added_here)) if self.has_moved else max(own, self.added_here)
        )

    def explains(self, error: float) -> bool:
        """Return whether a change of the chip is what gave this run such an NRMSE."""
        return self.has_moved and self.added_here > max(self._solution.nrmse or 0, error / 2)

    @property
    def may_be_the_model(self) -> bool:
        """Whether a crossbar's model may merely miss this network, which it has never seen run."""
        is_new = self._chip.calibration.network_check is not None and not self._chip.offsets.any()
        return is_new and abs(self._degrees) <= _DEGREES

    def describe(self) -> str:
        """Say how the chip has changed."""
        assert self._whole is not None
        lag, gain, threshold = self._whole.shifts
        text = (
            f"its synapses' lag has moved by {np.expm1(lag):+.1%}, their gain by "
            f"{np.expm1(gain):+.1%} and its thresholds by {threshold:+.1%}"
        )
        if silent := self._whole.is_silent.sum():
            text += f", and {silent:,} of {len(self._used):,} neurons have fallen silent"
        if abs(self._degrees) > _DEGREES:
            now, then = self._temperatures
            text += f", at a temperature of {now:g} C against {then:g} C"
        return text


def check_of(solution: Solution, run: ChipRun, device: DeviceInfo) -> ChipCheck | None:
    """Return the check of a run; None for weights that hold no model."""
    return None if solution.modelled is None else ChipCheck(solution, run, device.temperature)
