"""Is a wrong result ever passed as good?

Each of 200 cases draws a built-in system, an emulated chip, a trouble and a method at random. Some
systems are too fast for any such chip. The board is calibrated, weights are solved, and `deploy`
plays the task. Some troubles begin only after solving. All warnings of those three steps count. The
weights are then scored apart, and the score's own warning does not count. A case is bad above an
NRMSE of 0.5, and good up to 0.1.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

import calib
from benchmarks.harness import Row, figure, over_chips
from benchmarks.troubled_chip import TroubledChip
from calib.base.progress import collecting_warnings
from calib.systems.scores import BAD_NRMSE, GOOD_NRMSE

CASES = 200
SYSTEMS = (
    *(f"integrator,frequency={hertz}" for hertz in (1, 5, 10, 60)),
    *(f"oscillator,frequency={hertz}" for hertz in (2, 5, 8, 25)),
    "delay,order=3",
    "delay",
    "delay,order=12,theta=0.02",
    "controlled-integrator",
    "controlled-oscillator",
    "van-der-pol",
)
CHIPS: tuple[dict[str, Any], ...] = (
    {},
    {},
    {"readout": "spikes"},
    {"soma": "adaptive"},
    {"soma": "quadratic"},
    {"dt": 0.001},
    {"mismatch": 0.35},
    {"soma_noise": 0.2},
    {"drive_limit": 3, "weight_bits": 8},
    {"weight_bits": 5},
    {"faults": 0.3},
)
# Troubles that the board has throughout, and those that begin after the weights are solved.
LASTING: tuple[dict[str, Any], ...] = (
    *[{}] * 4,
    {"buffer": 2**17},
    {"ring": 2**18},
    {"stamps": 2**16},
    {"bus": 16000},
    {"drop": 0.05},
    {"faster": 1e4},
    {"faster": 0.01},
    {"wrap": 0.3},
    {"max_steps": 30000},
    {"max_channels": 6},
    {"input_limit": 1},
)
LATE: tuple[dict[str, Any], ...] = (
    {"shuffle": 1},
    {"temperature": 27},
    {"temperature": 50},
    {"age": 1000},
    {"seed": 999},
    {"silent": 0.5},
    {"bus": 8000},
    {"buffer": 2**14},
)


class Outcome(NamedTuple):
    """The NRMSE is NaN for a refusal. `doubted` leaves out the notice of a long calibration."""

    nrmse: float
    warned_by_solve: bool
    warned: bool
    is_late: bool
    doubted: bool


def on_time_scale(system: str, faster: float) -> str:
    """Return the spec of a built-in whose stated times are divided by `faster`."""
    name, *options = system.split(",")
    factors = {"frequency": faster, "theta": 1 / faster}
    pairs = (option.split("=") for option in options)
    return ",".join([name, *(f"{k}={float(v) * factors.get(k, 1):g}" for k, v in pairs)])


def draw(case: int) -> tuple[str, dict[str, Any], dict[str, Any], str]:
    """Return a system, the chip's options, those that change later, and a method."""
    rng = np.random.default_rng([14, case])
    options = {"seed": case, "neurons": int(rng.choice([64, 200, 400, 400, 800]))}
    options |= CHIPS[rng.integers(len(CHIPS))]
    trouble = int(rng.integers(len(LASTING) + len(LATE)))
    late = LATE[trouble - len(LASTING)] if trouble >= len(LASTING) else {}
    options |= {} if late else LASTING[trouble]
    system = on_time_scale(SYSTEMS[rng.integers(len(SYSTEMS))], options.get("faster", 1))
    return system, options, late, str(rng.choice(["identified", "refined"]))


def run_case(case: int) -> tuple[Outcome, list[str]]:
    """Return how a case ends, and its warnings."""
    system, options, late, method = draw(case)
    chip = TroubledChip(**options)
    error = np.nan
    warned_by_solve = False
    with collecting_warnings() as messages:
        try:
            device = chip if method == "refined" else None
            weights = calib.solve_weights(system, calib.calibrate(chip), device=device)
            warned_by_solve = bool(messages)
            chip = TroubledChip(**(options | late))
            calib.deploy(weights, chip)
            with collecting_warnings():
                error = calib.validate_system(weights, chip)[0].nrmse
        except calib.CalibError as refusal:
            messages.append(f"refused: {refusal}")
    doubted = any("of chip time" not in message for message in messages)
    return Outcome(error, warned_by_solve, bool(messages), bool(late), doubted), messages


def rows() -> Iterator[Row]:
    """Yield the figures."""
    errors, *flags = over_chips(lambda case: run_case(case)[0], range(CASES)).T
    warned_by_solve, warned, is_late, doubted = np.array(flags, bool)
    bad = errors > BAD_NRMSE
    good = errors <= GOOD_NRMSE
    counts = (good.sum(), (~good & (errors <= BAD_NRMSE)).sum(), bad.sum(), np.isnan(errors).sum())
    yield Row("cases that are good / in between / bad / refused", " / ".join(map(str, counts)))
    yield figure("bad cases with no warning", (bad & ~warned).sum(), most=0)
    foreseeable = bad & ~is_late
    yield Row(
        "bad cases that `calibrate` or `solve` already warned of, "
        "but for troubles that begin later",
        f"{(foreseeable & warned_by_solve).sum()} of {foreseeable.sum()}",
    )
    yield figure("good cases that warn", 100 * warned[good].mean(), most=5, unit="%")
    yield figure(
        "those that warn of more than a long calibration", 100 * doubted[good].mean(), unit="%"
    )
