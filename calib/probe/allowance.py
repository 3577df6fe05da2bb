"""Keeping a calibration's chip time from growing without the user knowing."""

from calib.base.errors import CheckError
from calib.base.progress import warn
from calib.base.text import seconds
from calib.probe.time_scale import synapses_time_scale
from devices.data_sheets import DeviceInfo

# At unit effort, a calibration of slow synapses takes this many time constants.
_USUAL_TAUS = 300
# It says so before it passes the first of these multiples, and stops before the second.
_NOTABLE_GROWTH = 4
_MAX_GROWTH = 12


class Allowance:
    """The chip time that a job may take.

    Parameters
    ----------
    seconds : that a calibration usually takes, at unit effort and biological speed
    cap : in seconds. Without one, only the stimuli are capped. Playing them several times over, as
        a device's limits may require, is announced but allowed.
    """

    def __init__(self, seconds: float, effort: float, cap: float | None) -> None:
        self._seconds = seconds
        self._effort = effort
        self._cap = cap
        self._of_stimuli = 0.0
        self._in_all = 0.0
        self._announced = False

    def _usual(self, info: DeviceInfo) -> float:
        scale = info.time_scale or min(synapses_time_scale(info), 1)
        return self._effort * max(self._seconds * scale, _USUAL_TAUS * info.nominal_tau)

    def allows(self, info: DeviceInfo, duration: float, passes: float) -> bool:
        """Return whether a stimulus of `duration` seconds can be played `passes` times."""
        if self._cap is not None:
            return self._in_all + duration * passes <= self._cap
        return self._of_stimuli + duration <= _MAX_GROWTH * self._usual(info)

    def spend(self, info: DeviceInfo, duration: float, passes: float) -> None:
        """Count a stimulus before it is played. Warn if it takes long; refuse it past the cap."""
        usual = self._usual(info)
        total = self._in_all + duration * passes
        if passes > 2:
            limit = (
                "limits make" if info.max_spike_rate is None else "bus loses spikes, which makes"
            )
            cause = f"the board's {limit} it play a stimulus {passes:.0f} times over"
        else:
            cause = (
                "the chip seems far slower or noisier than its data sheet says; "
                "check nominal_tau, and that the readout does not wrap round"
            )
        growth = (
            f'measuring board "{info.board_id}" will take more than {seconds(total, 2)} of chip '
            f"time, where {seconds(usual, 2)} is usual: {cause}."
        )
        if not self.allows(info, duration, passes):
            cap = self._cap or _MAX_GROWTH * usual
            raise CheckError(
                f"{growth if total > usual else 'the calibration needs more chip time.'} "
                f"The cap is {seconds(cap, 3)}; raise it with calibrate --max-chip-time."
            )
        if total > _NOTABLE_GROWTH * usual and not self._announced:
            self._announced = True
            warn(growth)
        self._of_stimuli += duration
        self._in_all = total
