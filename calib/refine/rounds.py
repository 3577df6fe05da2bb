"""Refinement: correcting weights with the chip in the loop, from spikes alone."""

from dataclasses import dataclass, replace

import numpy as np

from calib.base.arrays import Array
from calib.base.progress import track, warn
from calib.probe.session import Session
from calib.refine.playback import run_decoded
from calib.refine.residual_dynamics import Observation, fit_drift, fit_response, observe
from calib.solve.channels import channel_inputs
from calib.solve.correction import Correction, Round
from calib.solve.design import Design
from calib.solve.episodes import Episode, Episodes
from calib.solve.solution import Solution
from calib.theory.filters import lowpass
from devices.contract import Weights

DEFAULT_BUDGET = 20.0
# The budget is spent in this many runs, or in more if the task is short.
_RUNS = 20
_ROUNDS = 4


@dataclass(frozen=True, eq=False)
class _Trial:
    error: float
    observations: list[Observation]


def refine(
    design: Design,
    session: Session,
    budget: float = DEFAULT_BUDGET,
    seed: int = 0,
) -> Solution:
    """Return the best weights found within `budget` seconds of chip time.

    Each round plays fresh episodes through the weights so far and through corrected ones, and keeps
    the better. Both runs then join the data for the next correction.
    """
    system, dt, began = design.system, session.info.dt, session.chip_time
    # An episode must outlast the synapses and the system's own motion to show anything.
    shortest = max(
        4 * design.basis.unit, min(4 / system.rms_frequency, system.task.duration), 32 * dt
    )
    duration = max(
        min(budget / _RUNS, 3 * (system.task.horizon or np.inf), system.task.duration), shortest
    )
    rng = np.random.default_rng([seed, 0x7EA1])
    episodes = Episodes(system, dt, duration, design.basis.unit, rng)
    runs = int(budget / (episodes.steps * dt) + 1e-6)
    best = design.no_correction()
    if runs < 4:
        warn(f"{budget:g} s of chip time is too little to refine; it takes {4 * duration:.2g} s.")
        return design.solution(best)
    opened = max(runs // 10, 1)
    candidate, change = _absorb_response(design, session, episodes, opened), "gain and lead"
    runs -= opened
    pairs = np.array_split(np.arange(runs // 2), min(_ROUNDS, runs // 2))[::-1]
    rounds: list[Round] = []
    seen: list[Observation] = []
    for number, share in enumerate(track(pairs, "Refining"), 1):
        batch = [episodes.draw() for _ in share]
        before, after = (_try(design, session, c, batch, number) for c in (best, candidate))
        kept = after.error < before.error
        # Drift is measured against the gain and lead in force, so other runs cannot be pooled.
        for trial, in_force in ((before, not kept), (after, kept)):
            if change == "dynamics" or in_force:
                seen += trial.observations
        best = candidate if kept else best
        spent = session.chip_time - began
        rounds.append(Round(number, change, before.error, after.error, kept, spent))
        if not system.has_state_derivative:
            break
        candidate, change = fit_drift(system, best, seen, design.basis.unit), "dynamics"
    return replace(design.solution(best), rounds=tuple(rounds))


def _absorb_response(
    design: Design, session: Session, episodes: Episodes, count: int
) -> Correction:
    """Open the loop, feed in what a perfect population would decode, and see what this one does."""
    system, solution, dt = design.system, design.solution(), session.info.dt
    opened = Weights(0 * solution.weights.decoders, solution.weights.mixing)
    runs = []
    for _ in range(count):
        episode = episodes.draw()
        channels = design.ideal_channels(episode, dt)
        decoded = run_decoded(solution, session, channels, solution.state_decoders, opened)
        runs.append((episode.states / system.radii, decoded / system.radii))
    return fit_response(
        design.no_correction(), design.layout.groups, runs, dt, system.rms_frequency
    )


def _try(
    design: Design, session: Session, correction: Correction, batch: list[Episode], number: int
) -> _Trial:
    system, solution, dt = design.system, design.solution(correction), session.info.dt
    decoders = np.vstack([solution.state_decoders, solution.output_decoders])
    missed, whole, observations = np.zeros(2), np.full(2, 1e-300), []

    def energy(signal: Array) -> float:
        return float((lowpass(signal, system.task.smoothing, dt) ** 2).sum())

    for episode in batch:
        channels = channel_inputs(solution, episode.inputs, episode.forcing, dt)
        decoded = run_decoded(solution, session, channels, decoders)
        states, output = np.hsplit(decoded, [system.n_states])
        ideal = system.output(episode.states, episode.inputs)
        output = output + episode.inputs @ solution.feedthrough.T
        missed += energy((states - episode.states) / system.radii), energy(output - ideal)
        whole += energy(episode.states / system.radii), energy(ideal)
        if system.has_state_derivative:
            observations.append(observe(system, episode, states, correction, dt, number))
    return _Trial(float(np.sqrt((missed / whole).mean())), observations)
