"""The codes of a chip's knobs, which a calibration and its weights hold only under."""

from dataclasses import dataclass, field

import numpy as np

from calib.base.arrays import SHARED, Array
from calib.base.errors import InputError
from devices.data_sheets import DeviceInfo


@dataclass(frozen=True, eq=False)
class KnobSettings:
    """The code of each knob.

    Attributes
    ----------
    codes : (n, knobs) those of each neuron, so that they follow its hardware id
    taus : (receptors,) in the chip's seconds, if `trim --auto` chose the codes. They stand in for
        the data sheet's time constants, which hold only at the defaults.
    """

    names: Array = field(metadata=SHARED)
    codes: Array
    taus: Array | None = field(default=None, metadata=SHARED)

    @classmethod
    def defaults(cls, info: DeviceInfo) -> "KnobSettings | None":
        """Return those that a device opens with; None if it has no knobs."""
        codes = np.tile([knob.default for knob in info.knobs], (info.n_neurons, 1))
        return cls(np.array([knob.name for knob in info.knobs]), codes) if info.knobs else None

    def for_device(self, info: DeviceInfo, made_for: DeviceInfo) -> dict[str, Array]:
        """Return the argument of `set_knobs`. A knob that these settings lack gets its default."""
        stored = dict(zip(self.names.tolist(), self.codes.T))
        settings = {}
        for knob in info.knobs:
            groups = knob.group_of_each(info.n_neurons)
            codes = stored.pop(knob.name, np.full(info.n_neurons, knob.default))
            settings[knob.name] = np.full(groups.max() + 1, knob.default)
            settings[knob.name][groups] = codes
            fits = knob.low <= codes.min() <= codes.max() <= knob.high
            if not fits or (settings[knob.name][groups] != codes).any():
                raise InputError(
                    f'the stored codes of knob "{knob.name}" do not fit its range or its groups on '
                    f'board "{info.board_id}"; trim it again.'
                )
        for knob in made_for.knobs:
            if knob.name in stored and (stored[knob.name] != knob.default).any():
                raise InputError(
                    f'board "{info.board_id}" was trimmed with the knob "{knob.name}", which this '
                    "device does not have. Open it with its knobs, "
                    "or calibrate it with --untrimmed."
                )
        return settings


def advice_on_knobs(settings: KnobSettings | None) -> str:
    """Return a sentence to add when few neurons work, if other settings have not been sought."""
    is_open = settings is not None and settings.taus is None
    return " Its operating point may be the cause; run calib trim --auto." if is_open else ""


def trimmed_codes(settings: KnobSettings | None, info: DeviceInfo) -> dict[str, list[int]]:
    """Return the sorted codes of each knob that is not at its default, to compare settings by."""
    if settings is None:
        return {}
    defaults = {knob.name: knob.default for knob in info.knobs}
    return {
        name: np.sort(codes).tolist()
        for name, codes in zip(settings.names.tolist(), settings.codes.T)
        if (codes != defaults.get(name)).any()
    }


@dataclass(frozen=True, eq=False)
class OperatingPoint:
    """What `trim --auto` did. The first row of an array is from before, and the second from after.

    Attributes
    ----------
    knobs, is_limiting : (knobs,) the name of each, and whether its range limits the result
    codes : (2, knobs) of the median neuron
    systems, errors : (systems,) and (2, systems): the NRMSE that is expected of identified weights,
        which is infinite where there could be none
    """

    knobs: Array
    codes: Array
    is_limiting: Array
    systems: Array
    errors: Array


@dataclass(frozen=True, eq=False)
class TrimRecord:
    """What a trim did. Other arrays are (n, quantities), with NaN where nothing was measured.

    Attributes
    ----------
    kinds, receptors : (quantities,) "tau", "gain" or "threshold", and its receptor or ""
    before, after : as measured; gains are relative to their target
    outcomes : "ok", or why the neuron did not reach its target
    """

    kinds: Array = field(metadata=SHARED)
    receptors: Array = field(metadata=SHARED)
    before: Array
    after: Array
    targets: Array
    outcomes: Array

    @property
    def titles(self) -> list[str]:
        """What each quantity is called."""
        return [f"{kind} {receptor}".strip() for kind, receptor in zip(self.kinds, self.receptors)]

    def spread(self, values: Array) -> Array:
        """Return (quantities,): the robust relative deviation; for thresholds, the miss."""
        known = np.ma.masked_invalid(values)
        # A few neurons that could not be trimmed must not hide what the rest have become.
        relative = 1.4826 * np.ma.median(np.abs(known / np.ma.median(known, 0) - 1), 0)
        missed = np.ma.sqrt(((known - np.nan_to_num(self.targets)) ** 2).mean(0))
        return np.ma.where(self.kinds == "threshold", missed, relative).filled(np.nan)
