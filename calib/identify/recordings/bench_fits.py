"""Fitting all the responses from a bench, in time or in frequency."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

from calib.base.arrays import join
from calib.base.progress import track, warn
from calib.identify.recordings.frequency_fits import fit_frequency_response
from calib.identify.recordings.judged_fits import RecordingFit
from calib.identify.recordings.likely_causes import warn_of_likely_causes
from calib.identify.recordings.recording_fits import fit_recording
from calib.model.measurements import BenchResponse, Recording
from calib.model.synapses import Synapses

# With fewer responses, starting worker processes takes longer than it saves.
_WORTH_WORKERS = 48


def fit_responses(responses: Sequence[BenchResponse], order: int | None = None) -> Synapses:
    """Fit every response, on all cores if there are enough of them to pay for starting workers."""
    from joblib import Parallel, delayed

    singles = [
        replace(whole, ids=whole.ids[i : i + 1], outputs=whole.outputs[:, i : i + 1])
        for whole in responses
        for i in range(len(whole.ids))
    ]
    workers = -1 if len(singles) >= _WORTH_WORKERS else 1
    pending = Parallel(workers, return_as="generator")(
        delayed(_fit_one)(one, order) for one in singles
    )
    fits = [fit for fit, _ in zip(pending, track(singles, "Fitting responses"))]
    glitches = Counter[str]()
    for one, fit in zip(singles, fits):
        glitches[one.source] += fit.n_glitches
    if files := [source for source, count in glitches.items() if count]:
        where = files[0] if len(files) == 1 else f"{files[0]} and {len(files) - 1} more files"
        warn(f"{where}: {glitches.total()} samples were ignored as readout glitches.")
    warn_of_likely_causes(singles, fits, order)
    return join([fit.synapse for fit in fits])


def _fit_one(response: BenchResponse, order: int | None) -> RecordingFit:
    if isinstance(response, Recording):
        return fit_recording(response, order)
    return fit_frequency_response(response, order)
