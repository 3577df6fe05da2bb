"""One draw, from its calibration to its scores."""

import tempfile
import time
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numba.core.event import install_timer

import calib
from benchmarks.held_out import HeldOut, smoothed
from benchmarks.yardstick.chips import draw_chip, stream
from benchmarks.yardstick.jobs import Job, draw_job
from calib.base.progress import collecting_warnings
from calib.jobs.deploy import checked_run
from calib.probe.opening import connect
from devices import open_device

METHODS = ("identified", "refined")


class Run(NamedTuple):
    """The task, deployed from the weights' file alone, and scored against the system itself."""

    nrmse: float
    verdict: str
    failed: bool
    warned: bool
    called_another: bool


class Scores(NamedTuple):
    """What one method's weights did. `verdict` is the one that they got as they were solved."""

    held_out: float
    verdict: str
    run: Run


class Outcome(NamedTuple):
    """All that is kept of a draw.

    Attributes
    ----------
    chip_time : of the calibration, at biological speed
    scores : by method, for those that were not refused
    refusals : the error that each other method ended in
    changed : the most complete weights on the changed chip, unless that was refused
    seconds : of processor time, without compiling
    """

    number: int
    kind: str
    spec: str
    unmodelled: str
    change: str
    job: Job
    chip_time: float | None
    scores: dict[str, Scores]
    refusals: dict[str, str]
    changed: Run | None
    seconds: float

    def error(self, method: str) -> float:
        """Return the held-out error. A refusal counts as 1, and so does an output that blew up."""
        error = self.scores[method].held_out if method in self.scores else 1.0
        return error if np.isfinite(error) else 1.0

    @classmethod
    def from_json(cls, values: list) -> "Outcome":
        """Return the outcome that `json` wrote as lists."""
        plain = cls(*values)
        return plain._replace(
            job=Job(*plain.job),
            scores={key: Scores(*x[:-1], Run(*x[-1])) for key, x in plain.scores.items()},
            changed=plain.changed and Run(*plain.changed),
        )


def _deployed(weights: calib.Solution, device: Any, as_own_input: bool) -> Run:
    """Deploy the task. As a user's own input, a Nengo model's run cannot be scored by its file."""
    with tempfile.TemporaryDirectory() as folder:
        calib.save_weights(Path(folder, "w.h5"), weights)
        stored = calib.load_weights(Path(folder, "w.h5"))
    system, dt = weights.system, weights.info.dt
    inputs, ideal = system.reference(dt, 0)
    with (
        connect(device) as session,
        session.in_time_of(weights.info),
        collecting_warnings() as messages,
    ):
        given = inputs if as_own_input else None
        played, run, _ = checked_run(stored, session, given, "computed", False)
    error = system.error(smoothed(weights, played.output), ideal, inputs, dt)
    return Run(float(error), run.verdict, run.failed, bool(messages), run.different_chip)


def measure(number: int) -> Outcome:
    """Calibrate a drawn chip, solve its job by each method with no options, and score that."""
    began = time.process_time()
    chip = draw_chip(number)
    job = draw_job(number, chip.kind)
    as_own_input = stream(number, "own input").random() < 0.5
    system, plain = job.load()
    held_out, device = HeldOut(plain), open_device(chip.spec)
    board = weights = changed = None
    scores, refusals, compiling = {}, {}, []
    with collecting_warnings(), install_timer("numba:compiler_lock", compiling.append):
        for method in METHODS:
            try:
                board = board or calib.calibrate(device)
                to_refine = device if method == "refined" else None
                weights = calib.solve_weights(system, board, device=to_refine)
                run = _deployed(weights, device, as_own_input)
                error = held_out.error(weights, device, run.nrmse)
                scores[method] = Scores(error, weights.verdict, run)
            except calib.CalibError as refusal:
                refusals[method] = str(refusal)
                if board is None:
                    refusals = dict.fromkeys(METHODS, str(refusal))
                    break
        try:
            changed = weights and _deployed(weights, chip.changed_spec, as_own_input)
        except calib.CalibError as refusal:
            refusals["changed"] = str(refusal)
    return Outcome(
        *(number, chip.kind, chip.spec, chip.unmodelled, chip.change, job),
        chip_time=board and board.chip_time / board.info.scaled(1),
        scores=scores,
        refusals=refusals,
        changed=changed,
        seconds=time.process_time() - began - sum(compiling),
    )
