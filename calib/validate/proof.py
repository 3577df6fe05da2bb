"""Proving refined weights against those that they started from, on the chip."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from calib.probe.session import Session
from calib.solve.solution import Solution
from calib.validate.score import Scored, fresh_reference, score_against


class Proven(NamedTuple):
    """Weights, their NRMSE on fresh inputs, and the seconds for which that stays good."""

    solution: Solution
    nrmse: float
    good_for: float | None


def with_chip_of(solution: Solution, runs: list[Scored]) -> Solution:
    """Return weights whose model is the chip as these runs show it. Later runs are held to that."""
    chips = [run.check.present_chip for run in runs if run.check and not run.check.is_other_chip]
    if not chips:
        return solution
    shifts = np.mean([chip.shifts for chip in chips], 0)
    offsets = np.mean([chip.offsets for chip in chips], 0)
    return replace(solution, modelled=replace(chips[0], shifts=shifts, offsets=offsets))


def prove_each(
    solutions: list[Solution], session: Session, count: int, longest: float, seed: int
) -> list[Proven]:
    """Score all weights on the same `count` fresh inputs, as long as their task, or `longest`."""
    references = [fresh_reference(solutions[0], seed, number, longest) for number in range(count)]
    runs = [score_against(solution, session, references) for solution in solutions]
    return [
        Proven(
            with_chip_of(solution, own),
            float(np.sqrt(np.mean([run.nrmse**2 for run in own]))),
            max(own, key=lambda run: run.nrmse).result.good_for,
        )
        for solution, own in zip(solutions, runs)
    ]
