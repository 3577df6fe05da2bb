"""Refinement: correcting weights with the chip in the loop, from spikes alone."""

from dataclasses import dataclass, replace

import numpy as np

from calib.base.arrays import Array
from calib.base.progress import track, warn
from calib.probe.session import Session
from calib.refine.gain_and_lead import measure_gain_and_lead
from calib.refine.observations import Observation, observe
from calib.refine.playback import run_decoded
from calib.refine.residual_dynamics import fit_residual_dynamics
from calib.solve.channels import channel_inputs
from calib.solve.correction import Correction, Round
from calib.solve.design import Design
from calib.solve.episodes import Episode, Episodes
from calib.solve.solution import Solution
from calib.theory.filters import lowpass

DEFAULT_BUDGET = 20.0
# The budget is spent in this many runs, or in more if the task is short.
_RUNS = 20
_ROUNDS = 4

# One run opens the loop, and one round needs two more.
_MIN_RUNS = 4
# Keeps the episodes apart from other inputs that use the same seed.
_EPISODE_STREAM = 0x7EA1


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
    system = design.system
    dt = session.info.dt
    began = session.chip_time
    duration = _episode_duration(design, budget, dt)
    rng = np.random.default_rng([seed, _EPISODE_STREAM])
    episodes = Episodes(system, dt, duration, design.basis.time_unit, rng)
    runs = int(budget / (episodes.steps * dt) + 1e-6)
    best = design.no_correction()
    if runs < _MIN_RUNS:
        needed = _MIN_RUNS * duration
        warn(f"{budget:g} s of chip time is too little to refine; it takes {needed:.2g} s.")
        return design.solution(best)
    open_runs = max(runs // 10, 1)
    candidate = measure_gain_and_lead(design, session, [episodes.draw() for _ in range(open_runs)])
    change = "gain and lead"
    # Each episode is played twice. Later rounds get any that are left over.
    n_episodes = (runs - open_runs) // 2
    by_round = np.array_split(np.arange(n_episodes), min(_ROUNDS, n_episodes))[::-1]
    rounds: list[Round] = []
    seen: list[Observation] = []
    for number, share in enumerate(track(by_round, "Refining"), 1):
        batch = [episodes.draw() for _ in share]
        before, after = (
            _play_episodes(design, session, c, batch, number) for c in (best, candidate)
        )
        kept = after.error < before.error
        if change == "dynamics":
            seen += before.observations + after.observations
        else:  # Runs with another gain and lead than those in force cannot be pooled.
            seen += (after if kept else before).observations
        best = candidate if kept else best
        spent = session.chip_time - began
        rounds.append(Round(number, change, before.error, after.error, kept, spent))
        if not system.has_state_derivative:
            break
        candidate = fit_residual_dynamics(system, best, seen, design.basis.time_unit)
        change = "dynamics"
    return replace(design.solution(best), rounds=tuple(rounds))


def _episode_duration(design: Design, budget: float, dt: float) -> float:
    system = design.system
    task = system.task
    # An episode must outlast the synapses and the system's own motion to show anything.
    four_radians = min(4 / system.rms_frequency, task.duration)
    shortest = max(4 * design.basis.time_unit, four_radians, 32 * dt)
    # A chaotic run says nothing more once it has left the ideal.
    predictable = 3 * task.horizon if task.horizon else np.inf
    longest = min(budget / _RUNS, predictable, task.duration)
    return max(longest, shortest)


def _play_episodes(
    design: Design, session: Session, correction: Correction, batch: list[Episode], number: int
) -> _Trial:
    system = design.system
    solution = design.solution(correction)
    dt = session.info.dt
    decoders = np.vstack([solution.state_decoders, solution.output_decoders])
    # The state and the output count equally, each relative to its own size.
    error_energy = np.zeros(2)
    ideal_energy = np.full(2, 1e-300)
    observations = []

    def energy(signal: Array) -> float:
        return float((lowpass(signal, system.task.smoothing, dt) ** 2).sum())

    for episode in batch:
        channels = channel_inputs(solution, episode.inputs, episode.forcing, dt)
        decoded = run_decoded(solution, session, channels, decoders)
        states, output = np.hsplit(decoded, [system.n_states])
        ideal = system.output(episode.states, episode.inputs)
        output = output + episode.inputs @ solution.feedthrough.T
        error_energy += energy((states - episode.states) / system.radii), energy(output - ideal)
        ideal_energy += energy(episode.states / system.radii), energy(ideal)
        if system.has_state_derivative:
            observations.append(observe(system, episode, states, correction, dt, number))
    return _Trial(float(np.sqrt((error_energy / ideal_energy).mean())), observations)
