"""Telling whether the settings of a chip's knobs are what keeps it from computing well."""

from collections.abc import Iterator

import numpy as np

from calib.identify.what_if import Change, what_if
from calib.model.calibration import Calibration
from calib.validate.standard_errors import SLOWEST_TAU, rough_error

# A cause counts if the error falls to this share without it, which halves its square.
RELIEF = 0.7
# Time constants and gains are tried at these factors.
_SLOWER, _STRONGER = 2.0, 3.0


def poor_setting(calibration: Calibration) -> str | None:
    """Return what is wrong with the operating point and the remedy, if knobs could mend it."""
    settings = calibration.knob_settings
    if settings is None or settings.taus is not None:  # It has no knobs, or they were chosen.
        return None
    errors = {fault: rough_error(what_if(calibration, x)) for fault, x in _changes(calibration)}
    present = rough_error(what_if(calibration, Change())) if errors else 0
    faults = [
        fault
        for fault in sorted(errors, key=errors.__getitem__)
        if errors[fault] < RELIEF * present
    ]
    if not faults:
        return None
    listed = " and ".join(filter(None, (", ".join(faults[:-1]), faults[-1])))
    return f"at this operating point, {listed}; run calib trim --auto"


def _changes(calibration: Calibration) -> Iterator[tuple[str, Change]]:
    """Yield what may be wrong, with the change that would mend it, where there is a knob for that.

    A knob's direction is unknown, so one at either end of its range is taken to be spent.
    """
    info, model = calibration.info, calibration.model
    assert calibration.knob_settings is not None
    codes = np.median(calibration.knob_settings.codes, 0)
    kinds = {knob.moves for knob, code in zip(info.knobs, codes) if knob.low < code < knob.high}
    if "tau" in kinds and _SLOWER * info.nominal_taus.max() <= info.scaled(SLOWEST_TAU):
        yield "synapses are too fast", Change(taus=_SLOWER)
    if "gain" in kinds:
        yield "a unit of weight is too strong", Change(gains=1 / _STRONGER)
        yield "a unit of weight is too weak", Change(gains=_STRONGER)
    if "adaptation" in kinds and (share := float(np.median(model.tuning.adapted_shares))):
        yield "neurons adapt too much", Change(adaptation_gain=1 / (1 - share))
