"""Saying why a bench fit is flagged, and what may mend it."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from calib.base.progress import warn
from calib.base.text import seconds
from calib.identify.recordings.departures import Departure, Doubt
from calib.identify.recordings.judged_fits import MISFITS, RecordingFit
from calib.identify.recordings.recording_fits import fit_recording, fitted_response
from calib.identify.recordings.second_order import SecondOrder
from calib.model.measurements import BenchResponse, Recording

# No synapse is this slow, so a fit that is has its times in another unit.
_SUSPECT_SECONDS = 2.0
# A doubt that is not the noise's is worth a word from this share of c_1 / c_0.
_NOTABLE_DOUBT = {"shape": 0.01}
_NOTABLE_OTHERWISE = 0.06
# A missing edge or impulse leaves the response at least this share of its range from the fit.
_MISSED_EVENT = 0.25
_DOUBTS = {
    "shape": "the samples leave open whether the input holds its levels or moves between them; "
    "if you know which, say so with --input-shape held or smooth",
    "stimulus": "this stimulus hardly tells the time constant from the gain and a delay, as with "
    "one tone above the corner; record a step from well before its edge, or play calib stimulus",
    "order": "another number of poles than --order fits better",
    "misfit": "the fit misses it a little; if it is simulated, take smaller time steps",
    "unseen tail": "this record could not show a slow tail; record a longer step, or average",
}
_NONLINEAR = ("saturation", "unequal rise and decay")
_DEPARTURES = {
    "slow branch": "a slow tail",
    "fast branch": "a faster branch beside its lowpass, which makes a zero",
    "feedthrough": "a part that jumps with the input, as a capacitor's current does",
    "saturation": "a gain that changes with its level",
    "unequal rise and decay": "different time constants as it rises and as it decays",
}
_IN_FREQUENCY = {
    "unsettled": "the sweep starts above the corner; start it lower",
    "undersampled": "the sweep ends below the corner; go higher, or check its unit of frequency",
    "unmodelled": "it is no lowpass of real poles over the whole sweep, as when it rings or has a "
    "zero; check the units of magnitude and phase, and which node this is",
    "noisy": "it needs more frequencies round the corner, or more averaging",
    "dead": "it is zero at every frequency; name the responses with --output",
}
_IN_TIME = {
    "saturated": "it reaches a rail; lower the amplitude, or widen the instrument's range",
    "unsettled": "the record ends before it settles; record for longer, and check --window and "
    "the unit of time",
    "undersampled": "it is too fast for its samples; sample faster, or simulate in smaller steps",
    "noisy": "the response is small beside its noise; average, or raise the amplitude",
}


def warn_of_likely_causes(
    responses: Sequence[BenchResponse], fits: Sequence[RecordingFit], order: int | None
) -> None:
    """Warn once of each kind of doubt, with the likely cause in the first response that has it."""
    found: dict[str, list[int]] = defaultdict(list)
    for row, (response, fit) in enumerate(zip(responses, fits)):
        synapse = fit.synapse
        if not synapse.ok[0]:
            found[synapse.status[0]].append(row)
        elif _is_notable(fit):
            found["wide"].append(row)
        is_slow = synapse.lag[0] > _SUSPECT_SECONDS and synapse.status[0] != "unsettled"
        if isinstance(response, Recording) and response.assumes_seconds and is_slow:
            found["slow"].append(row)
    for kind, rows in found.items():
        response, fit = responses[rows[0]], fits[rows[0]]
        who = f'"{response.ids[0]}" in {response.source}'
        others = f" (and {len(rows) - 1} more)" if len(rows) > 1 else ""
        if kind == "slow":
            warn(
                f"{who}{others} lags by {seconds(fit.synapse.lag[0], 3)}, with its times taken as "
                "seconds; if they are not, pass --time-unit."
            )
        elif kind == "wide":
            warn(f"the error bars of {who}{others} are wide, since {_why_doubted(fit.doubt)}.")
        else:
            warn(f"{who}{others} is {kind}: {_cause(response, fit, order)}.")


def _is_notable(fit: RecordingFit) -> bool:
    share = _NOTABLE_DOUBT.get(fit.doubt.cause, _NOTABLE_OTHERWISE)
    return bool(fit.doubt.cause and fit.doubt.lag > share * fit.synapse.lag[0])


def _why_doubted(doubt: Doubt) -> str:
    if doubt.cause in _DOUBTS:
        return _DOUBTS[doubt.cause]
    return f"it may have {_DEPARTURES[doubt.cause]}"


def _describe(departures: tuple[Departure, ...]) -> str:
    """Name the best departure, and any nonlinear one that would do about as well."""
    best = departures[0]
    size = f" of very roughly {seconds(best.tau, 1)}" * (best.name == "slow branch")
    names = [x.name for x in departures[1:] if x.name in _NONLINEAR and best.name in _NONLINEAR]
    others = "".join(f", or {_DEPARTURES[name]}" for name in names)
    advice = "; try a lower amplitude" * ("saturation" in (best.name, *names))
    return f"it has {_DEPARTURES[best.name]}{size}{others}{advice}"


def _describe_linear(linear: SecondOrder) -> str:
    if linear.status == "ringing":
        hertz = abs((1 / linear.tau).imag) / (2 * np.pi)
        return (
            f"it is linear, but rings at about {hertz:.3g} Hz with a damping ratio of "
            f"{linear.damping:.2g}; check the probe's compensation, and any buffer in the path"
        )
    return (
        "it is linear, but has a transient on each edge that decays in about "
        f"{seconds(linear.tau.real, 2)}, as the current of a capacitor or a voltage clamp does; "
        "record the synapse's own output, or subtract that transient"
    )


def _cause(response: BenchResponse, fit: RecordingFit, order: int | None) -> str:
    status, synapse, doubt = fit.synapse.status[0], fit.synapse, fit.doubt
    is_doubted = doubt.lag > 0.5 * synapse.lag_error[0] or doubt.gain > 0.7 * synapse.gain_error[0]
    if status == "noisy" and doubt.cause and is_doubted:
        return _why_doubted(doubt)
    if fit.linear and status == fit.linear.status:
        return _describe_linear(fit.linear)
    if status in MISFITS and fit.departures:
        return _describe(fit.departures)
    if not isinstance(response, Recording):
        return _IN_FREQUENCY[status]
    if status in ("dead", "nonlinear") and _could_list_spikes(response):
        return "it holds a few whole numbers at uneven times; if they are neurons, pass --spikes"
    if status == "dead":
        return "it does not follow the input; check the input's times, and --output"
    if status in MISFITS:
        return _why_nonlinear(response, order)
    return _IN_TIME[status]


def _could_list_spikes(recording: Recording) -> bool:
    values, gaps = recording.outputs[:, 0], np.diff(recording.times)
    are_few = 1 < len(np.unique(values)) < len(values) / 4 and (values == values.round()).all()
    return bool(are_few and not recording.from_spikes and gaps.std() > 0.3 * gaps.mean())


def _why_nonlinear(recording: Recording, order: int | None) -> str:
    is_stated = recording.excitation.since is None
    end = _end_of_good_part(recording, order)
    if end is not None and not is_stated:
        return f"it fits until about {end:.3g} s, and then does what no linear synapse would"
    if end is not None:
        window = f"--window {recording.times[0]:.4g},{end:.4g}"
        if recording.excitation.impulses.any():
            missing, flags = "impulse", "--impulses-at T:AREA"
        else:
            missing, flags = "edge", "--steps-at or --period"
        return (
            f"it fits until about {end:.3g} s, where another {missing} may have come; "
            f"if one did, give it with {flags}, or leave it out with {window}"
        )
    if recording.from_spikes:
        return "its rate is not linear in the stimulus; give --tuning, and check --time-unit"
    check = "the input's times, which are in seconds" if is_stated else "which column is the input"
    return f"no linear synapse explains it; check {check}, or lower the amplitude"


def _end_of_good_part(recording: Recording, order: int | None) -> float | None:
    """Return, by bisection, the last time up to which the response gives a good fit.

    There is none unless the rest is far from that fit. A slight misfit only grows with time.
    """
    good = int(np.searchsorted(recording.times, recording.excitation.times[0]))
    bad = len(recording.times)
    best = None
    for _ in range(7):
        count = (good + bad) // 2
        part = replace(recording, times=recording.times[:count], outputs=recording.outputs[:count])
        synapse = fit_recording(part, order).synapse
        if synapse.status[0] in MISFITS or (best is not None and not synapse.ok[0]):
            bad = count
        else:
            good, best = count, synapse if synapse.ok[0] else None
    if best is None:
        return None
    values = recording.outputs[:, 0]
    early = np.where(np.arange(len(values)) < good, values, np.nan)
    fitted, _ = fitted_response(replace(recording, outputs=early[:, None]), 0, best)
    missed = np.nan_to_num(np.abs(values - fitted)) / np.ptp(fitted)
    is_far = (missed > _MISSED_EVENT) & (np.arange(len(values)) >= good)
    if not is_far.any():
        return None
    # It ends just before the fit was last as near as it usually is.
    is_near = missed[: np.argmax(is_far)] <= 2 * np.median(missed[:good]) + 1e-3
    return float(recording.times[max(np.flatnonzero(is_near)[-1], good - 1) - 1])
