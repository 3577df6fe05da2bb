"""Is a wrong result ever passed as good?

Each of 240 cases draws a system, an emulated chip, a trouble and a method at random.
A quarter of the systems are Nengo models. Tasks last from 1 to 20 s, but for fast integrators'.
A third of the chips are crossbars. Some chips of both kinds have compressive synapses, and some
systems are too fast for any such chip. Some troubles begin only after solving: the chip warms,
ages, loses neurons or spikes, or is swapped for another with the same id.

The board is calibrated, and weights are solved and saved. They are deployed from their file alone,
whatever their verdict. In half of the cases the task is passed as a user's own input, so that a
Nengo model's run cannot be scored. The output is then scored against the system itself.
A case is refused if any step ends in an error other than the failure of that run.

The cost of the check is the time of `deploy`, over that for the same weights without their model.
It is of a Nengo oscillator on `analog` and `crossbar`, and includes the emulator's own time.
"""

import subprocess
import sys
import tempfile
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

import calib
from benchmarks.harness import Row, figure, over_chips, ratio, timings
from benchmarks.trouble_cases import CROSSBARS, Case, draw
from calib.base.progress import collecting_warnings
from calib.jobs.deploy import checked_run
from calib.probe.opening import connect
from calib.probe.session import Session
from calib.store.csv_file import write_outputs
from calib.systems.scores import BAD_NRMSE, GOOD_NRMSE
from calib.theory.filters import lowpass
from devices import open_device

CASES = 240


class Outcome(NamedTuple):
    """How a case ended. The NRMSE is NaN for a refusal."""

    nrmse: float
    failed: bool = False
    warned: bool = False
    run_is_good: bool = False
    weights_are_good: bool = False
    called_another: bool = False


def from_file(weights: calib.Solution) -> calib.Solution:
    """Return the weights as a file holds them."""
    with tempfile.TemporaryDirectory() as folder:
        calib.save_weights(Path(folder, "w.h5"), weights)
        return calib.load_weights(Path(folder, "w.h5"))


def run_case(number: int) -> Outcome:
    """Calibrate, solve, deploy and score one case."""
    case = draw(number)
    chip = case.kind.driver(**case.options)
    try:
        device = chip if case.method == "refined" else None
        weights = calib.solve_weights(case.load(), calib.calibrate(chip), device=device)
        system, dt = weights.system, weights.info.dt
        inputs, ideal = system.reference(dt, 0)
        given = inputs if case.has_own_inputs else None
        with (
            connect(case.kind.driver(**(case.options | case.late))) as session,
            session.in_time_of(weights.info),
            collecting_warnings() as messages,
        ):
            output, run, _ = checked_run(from_file(weights), session, given, "computed", False)
    except calib.CalibError:
        return Outcome(np.nan)
    error = system.error(lowpass(output, system.scored_smoothing, dt), ideal, inputs, dt)
    verdicts = run.verdict == "good", weights.verdict == "good"
    return Outcome(error, run.failed, bool(messages), *verdicts, run.different_chip)


def verdicts() -> Iterator[Row]:
    """Yield the figures of the drawn cases."""
    cases = [draw(number) for number in range(CASES)]
    errors, *flags = over_chips(run_case, range(CASES)).T
    failed, warned, run_is_good, weights_are_good, called_another = np.array(flags, bool)
    is_unchanged = np.array([not case.late for case in cases])
    is_swapped = np.array(["seed" in case.late for case in cases])
    is_crossbar = np.array([case.kind is CROSSBARS for case in cases])
    is_unscored = np.array([case.hertz is not None and case.has_own_inputs for case in cases])
    bad, good, poor = errors > BAD_NRMSE, errors <= GOOD_NRMSE, errors > 2 * GOOD_NRMSE
    ran = np.isfinite(errors)

    def share(what: str, these: np.ndarray, among: np.ndarray, **target: float) -> Row:
        row = figure(what, 100 * these[among].mean(), unit="%", **target)
        return replace(row, measured=f"{(these & among).sum()} of {among.sum()}")

    counts = (good.sum(), (ran & ~good & ~bad).sum(), bad.sum(), (~ran).sum())
    yield Row("cases that are good / in between / bad / refused", " / ".join(map(str, counts)))
    yield share("bad runs that end with exit code 0", ~failed, bad, most=0)
    yield share("the same, where the run cannot be scored", ~failed, bad & is_unscored)
    yield share("runs called good that score above 0.2", poor, run_is_good, most=2)
    yield share("changed chips: runs above 0.2 with exit code 0", ~failed, poor & ~is_unchanged)
    yield share("swapped chips that are named as such", called_another, is_swapped & ran)
    yield share("other runs that are called another chip's", called_another, ~is_swapped & ran)
    sound = good & is_unchanged
    yield share("unchanged: good runs that fail or warn", failed | warned, sound, most=2)
    yield share("unchanged: good runs that are called good", run_is_good, sound, least=70)
    for name, group in (("factorized", ~is_crossbar), ("crossbar", is_crossbar)):
        what = f"unchanged, {name}: called good when solved, but scored above 0.2"
        yield share(what, poor, weights_are_good & group & is_unchanged, most=2)


def cost_of_check(spec: str) -> Iterator[Row]:
    """Yield what the check adds to `deploy` on one chip."""
    device = open_device(spec)
    model = Case(CROSSBARS, "oscillator", 2, 2, {}, {}, "identified", False).load()
    checked = from_file(calib.solve_weights(model, calib.calibrate(device)))
    plain, inputs = replace(checked, modelled=None), checked.task_inputs
    sessions = Session(device), Session(device)
    for weights, session in zip((checked, plain), sessions):
        calib.deploy(weights, session)
    spent = sessions[0].chip_time / sessions[1].chip_time
    yield figure(f"`{spec}`: chip time with the check / without", spent, most=1)
    with tempfile.TemporaryDirectory() as folder:
        write_outputs(Path(folder, "u.csv"), checked.info.dt * np.arange(len(inputs)), inputs)

        def command(weights: calib.Solution, name: str, *flags: str) -> partial:
            calib.save_weights(Path(folder, name), weights)
            line = [sys.executable, "-m", "calib", "deploy", name, "--device", spec, *flags]
            return partial(subprocess.run, line, cwd=folder, capture_output=True, check=True)

        for what, given, flags in (
            ("the task", None, ()),
            ("own inputs", inputs, ("--input", "u.csv")),
        ):
            times = timings(command(checked, "a.h5", *flags), command(plain, "b.h5", *flags))
            yield ratio(f"`{spec}`, {what}: time of the command", *times, most=1.5)
            calls = (partial(calib.deploy, weights, device, given) for weights in (checked, plain))
            yield ratio(f"`{spec}`, {what}: time of the call", *timings(*calls), most=1.5)


def rows() -> Iterator[Row]:
    """Yield the figures."""
    yield from verdicts()
    for spec in ("analog", "crossbar"):
        yield from cost_of_check(spec)
