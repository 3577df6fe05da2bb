"""What the tests and the figures are measured with."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from benchmarks import held_out
from benchmarks.held_out import HeldOut, held_out_inputs
from benchmarks.yardstick import figures, records
from benchmarks.yardstick.chips import KINDS, draw_chip
from benchmarks.yardstick.jobs import BUILDERS, FAMILIES, Job, draw_job
from benchmarks.yardstick.outcomes import METHODS, Outcome, Run, Scores, measure
from calib.refine.playback import Played
from calib.systems.scores import nrmse
from devices import open_device
from tests.once import solved
from tests.support import SMALL


def test_a_seed_shift_gives_other_numbers_and_the_same_ones_each_time():
    code = "import numpy; print(numpy.random.default_rng(0).random())"
    root = Path(__file__).parents[1]

    def drawn_under(shift):
        paths = os.pathsep.join([str(root / "tests" / "seeds"), str(root)])
        env = os.environ | {"PYTHONPATH": paths, "SEED_SHIFT": shift}
        return subprocess.check_output([sys.executable, "-c", code], env=env)

    assert drawn_under("0") != drawn_under("1") == drawn_under("1")


@pytest.mark.parametrize("name", ["integrator", "oscillator", "delay", "controlled integrator"])
def test_held_out_inputs_differ_from_the_task_and_keep_the_state_in_range(name):
    system, dt = BUILDERS[name](Job(name, 2, 2, 0.02, 0.5)), 1e-3
    task = system.task.sample(dt)
    smaller, one_sided, tones = held_out_inputs(system, dt)
    assert np.abs(smaller[:, 0]).max() < 0.5 * np.abs(task[:, 0]).max()
    assert one_sided[:, 0].max() <= 0 and tones[:, 0].min() < 0 < tones[:, 0].max()
    for inputs in (smaller, one_sided, tones):
        assert 0.2 < system.peak_radius(system.trajectory(inputs, dt)) < 1


def test_an_offset_counts_the_same_in_every_held_out_run(monkeypatch):
    weights = solved("integrator", method="nominal")
    system, dt = weights.system, weights.info.dt
    monkeypatch.setattr(
        held_out, "play", lambda _, __, inputs: Played(system.simulate(inputs, dt) + 0.1, None)
    )
    # The task's ideal is a sine of amplitude 0.8 behind a lowpass. It is one run of four.
    expected = 3 / 4 * 0.1 / (0.8 / np.sqrt(2) / np.hypot(1, 10 * np.pi * 0.01))
    assert HeldOut(system).error(weights, SMALL, 0.0) == pytest.approx(expected, rel=0.02)


def test_draws_cover_each_kind_with_each_job_and_every_chip_opens():
    chips = [draw_chip(number) for number in range(100, 125)]
    jobs = [draw_job(number, chip.kind) for number, chip in enumerate(chips, 100)]
    pairs = {(c.kind, x) for c, job in zip(chips, jobs) for x in FAMILIES if job.name in x}
    assert len(pairs) == len(KINDS) * len(FAMILIES)
    assert all(1 <= job.duration <= 20 for job in jobs)
    for chip in chips:
        before, after = (open_device(spec).info for spec in (chip.spec, chip.changed_spec))
        assert before.board_id == after.board_id and chip.spec != chip.changed_spec


def test_a_nengo_job_is_the_plain_system_that_gives_its_held_out_inputs():
    model, plain = Job("Nengo oscillator", 2, 1, 0.02, 0.5).load()
    (inputs, ideal), (task, expected) = (x.reference(1e-3, 0) for x in (model, plain))
    assert nrmse(inputs, task) < 0.02 and nrmse(ideal, expected) < 0.1


def made_up(number, error=0.05, verdict="good", **fields):
    chip = draw_chip(number)
    scores = dict.fromkeys(METHODS, Scores(error, verdict, Run(error, verdict, *[False] * 3)))
    job = Job("integrator", 2, 2, 0.02, 0)
    plain = Outcome(number, chip.kind, chip.spec, "", "swap", job, 30.0, scores, {}, None, 1.0)
    return plain._replace(**fields)


def test_a_refusal_counts_as_one_and_an_unmodelled_chip_only_for_the_verdicts():
    refused = made_up(5, scores={}, refusals=dict.fromkeys(METHODS, "no"))
    outcomes = [made_up(0, 0.1), refused, made_up(10, 0.9, unmodelled="drop=0.05")]
    rows = [*figures.error_rows(outcomes), *figures.verdict_rows(outcomes)]
    found = {row.what: row.measured for row in rows}
    assert found["`analog`, up to 3 s: refined"] == "0.55, 0.91 (of 2)"
    assert found["refusals of sound chips"] == "2 of 4"
    assert found["weights called good that score above 0.2"] == "2 of 4"
    assert found["bad runs that end with exit code 0"] == "2 of 2"


def test_draws_are_paired_only_where_chip_and_job_are_the_same():
    before = [made_up(0, 0.1), made_up(1, 0.4), made_up(2, 0.1)]
    after = [made_up(1, 0.1), made_up(0, 0.1), made_up(2, 0.9, spec="another")]
    pairs = figures.paired(before, after)
    found = {row.what: row.measured for row in figures.change_rows(pairs)}
    assert found["all, refined: error, after / before"] == "0.50 (0.25 to 1.00, of 2)"
    assert "0.400 good -> 0.100 good" in figures.pair_table(pairs)


def test_a_stopped_run_resumes_with_the_draws_that_it_had_not_finished(tmp_path, monkeypatch):
    measured = []

    def stopping(number):
        measured.append(number)
        if len(measured) == 3:
            raise KeyboardInterrupt
        return made_up(number)

    monkeypatch.setattr(records, "measure", stopping)
    with pytest.raises(KeyboardInterrupt):
        records.outcomes_of(range(4), tmp_path, jobs=1)
    (path,) = tmp_path.iterdir()
    path.write_text(path.read_text() + '[2, "cut short')
    assert records.outcomes_of(range(4), tmp_path, jobs=1) == [made_up(x) for x in range(4)]
    assert measured == [0, 1, 2, 2, 3] and len(records.read(path)) == 4


@pytest.mark.slow
def test_a_draw_is_scored_by_both_methods_and_on_its_changed_chip(monkeypatch):
    chip = draw_chip(0)._replace(spec=SMALL, changed_spec=f"{SMALL},temperature=70")
    monkeypatch.setattr("benchmarks.yardstick.outcomes.draw_chip", lambda _: chip)
    job = Job("oscillator", 3, 1, 0.01, 0.5)
    monkeypatch.setattr("benchmarks.yardstick.outcomes.draw_job", lambda *_: job)
    outcome = measure(0)
    assert all(0.005 < outcome.error(method) < 0.1 for method in METHODS)
    assert outcome.changed.failed and outcome.changed.nrmse > 0.5
