"""Accuracy from the board file alone, and after refinement.

Each chip is calibrated once from its currents and once from its spikes alone. `identified` is
solved from that calibration with no chip, and `refined` has its default 10 s of chip time. The
integrator and the hold have 512 neurons, and `loihi` has 200, with 8 bits and a limited drive.
All else is on the default chip of 1,024, whose drive and weights are unlimited unless stated.
The hold is an integrator that gets one 100 ms kick of area 0.6, and must keep it for 2 s.
Lorenz's attractor has no input, and so no [held-out error](../README.md#the-held-out-error).
"""

from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

import calib
from benchmarks.harness import Row, chip, figure, over_chips, ratio
from benchmarks.held_out import held_out_error
from calib.systems.builtin import BUILT_IN
from devices import open_device

HOLD = calib.LinearSystem([[0.0]], [[1.0]], task=calib.Task((calib.Signal("kick", 0.6, 10),)))
READOUTS = ("current", "spikes")
METHODS = ("nominal", "identified", "refined")
DEMONSTRATION = "oscillator,frequency=8"


class Case(NamedTuple):
    """A system on a kind of chip, with the targets for `identified` and `refined`."""

    system: str
    spec: str = "analog"
    identified: float | None = None
    refined: float | None = None

    @property
    def label(self) -> str:
        """How the table names it."""
        plain = self.spec in ("analog", "analog,neurons=512")
        return self.system if plain else f"{self.system} on `{self.spec.removeprefix('analog,')}`"


CASES = (
    Case("oscillator,frequency=2", "analog", 0.08, 0.025),
    Case("oscillator", "analog", 0.08, 0.025),
    Case(DEMONSTRATION, "analog", 0.08, 0.025),
    Case("integrator", "analog,neurons=512", 0.018, 0.012),
    Case("hold", "analog,neurons=512", 0.03, 0.02),
    Case("controlled-oscillator", "analog", 0.1, 0.04),
    Case("van-der-pol", "analog", 0.2, 0.06),
    Case("controlled-integrator"),
    Case("delay"),
    Case("lorenz"),
    Case("oscillator", "analog,soma=quadratic", 0.12, 0.04),
    Case("oscillator", "analog,soma=adaptive", 0.3, 0.1),
    Case("oscillator", "analog,drive_limit=3,weight_bits=8", 0.1, 0.04),
    Case("oscillator", "analog,drive_limit=1.5,weight_bits=6", 0.25, 0.12),
    Case("oscillator,frequency=3", "loihi,mismatch=0.35", 0.15, 0.08),
    Case("oscillator", "loihi,mismatch=0.35", 0.15, 0.08),
)


def measure(seed: int) -> dict[tuple, float]:
    """Return every figure of the chips with this seed, by what it is."""
    found: dict[tuple, float] = {}
    systems = {
        case.system: calib.load_system(HOLD if case.system == "hold" else case.system)
        for case in CASES
    }
    for spec in dict.fromkeys(case.spec for case in CASES):
        device = open_device(chip(spec, seed))
        for readout in READOUTS:
            board = calib.calibrate(device, readout=readout)
            found["calibration", spec, readout] = board.chip_time
            for case in (case for case in CASES if case.spec == spec):
                for method in METHODS:
                    weights = calib.solve_weights(
                        systems[case.system], board, method=method, device=device, force=True
                    )
                    (result,) = calib.validate_system(weights, device, seed=seed)
                    found[case, readout, method] = result.nrmse
                    found[case, readout, method, "expected"] = weights.expected_nrmse
                    if weights.system.n_inputs and (method, readout) != ("nominal", "spikes"):
                        found[case, readout, method, "held out"] = held_out_error(
                            weights, device, result
                        )
                    for name, value in result.statistics.items():
                        found[case, readout, method, name] = value
                found[case, readout, "refinement"] = weights.rounds[-1].chip_time
    return found


def rows() -> Iterator[Row]:
    """Yield the figures."""
    lists = defaultdict(list)
    for of_one_chip in over_chips(measure):
        for key, value in of_one_chip.items():
            lists[key].append(value)
    found = {key: np.array(values, float) for key, values in lists.items()}

    def pooled(cases: list[Case], *key: str) -> np.ndarray:
        return np.concatenate([found[case, r, *key] for case in cases for r in READOUTS])

    def errors(name: str, key: tuple, most: float | None = None) -> Row:
        return figure(name, found[key], most, held_out=found.get((*key, "held out")))

    for case in CASES:
        yield errors(f"{case.label}: nominal", (case, "current", "nominal"))
        for method in ("identified", "refined"):
            for readout in READOUTS:
                name = f"{case.label}: {method}, {readout} readout"
                yield errors(name, (case, readout, method), getattr(case, method))

    built_in = [c for c in CASES if c.system in BUILT_IN and c.label == c.system]
    pairs = [(case, readout) for case in built_in for readout in READOUTS]
    worst = max(pairs, key=lambda p: found[*p, "identified"].mean() / found[*p, "nominal"].mean())
    name = f"identified / nominal, on the built-in where that is largest ({worst[0].system})"
    yield ratio(name, found[*worst, "identified"], found[*worst, "nominal"], 1)
    wins, system = min(
        ((found[*p, "refined"] < found[*p, "nominal"]).sum(), p[0].system) for p in pairs
    )
    name = f"chips on which refined beats nominal, on the worst built-in ({system})"
    yield figure(name, wins, least=9)
    shown = [case for case in CASES if case.system == DEMONSTRATION]
    margin = (pooled(shown, "nominal") / pooled(shown, "identified")).min()
    yield figure(
        "`make run`: nominal / identified, on the chip where that is least", margin, least=1
    )

    for method in METHODS:
        factor = pooled(list(CASES), method, "expected") / pooled(list(CASES), method)
        within = 100 * np.mean((factor > 0.5) & (factor < 2))
        yield figure(f"{method}: expected error within a factor of 2", within, least=80, unit="%")
    lorenz = [case for case in CASES if case.system == "lorenz"]
    for method in ("identified", "refined"):
        for name, key in (("mean", "mean"), ("spread", "spread"), ("RMS rate of change", "pace")):
            errors = pooled(lorenz, method, f"{key}_error")
            yield figure(f"lorenz, {method}, both readouts: error of the long run's {name}", errors)

    for spec, label in (("analog", "default chip"), ("loihi,mismatch=0.35", "`loihi`")):
        for readout in READOUTS:
            most = 25 if spec == "analog" else None
            seconds = found["calibration", spec, readout]
            yield figure(
                f"chip time to calibrate, {label}, {readout} readout", seconds, most, unit=" s"
            )
    longest = pooled(list(CASES), "refinement").max()
    yield figure("chip time to refine, at most", round(longest, 6), 10, unit=" s")
