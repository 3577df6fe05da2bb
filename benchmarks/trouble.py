"""Is a wrong result ever passed as good?

Each of 240 cases draws a built-in system, an emulated chip, a trouble and a method at random.
A third of the chips are crossbars. Some chips of both kinds have compressive synapses, and some
systems are too fast for any such chip. Some troubles begin only after solving.

The board is calibrated, and weights are solved. Only what is said before the chip runs the task
counts as a warning: by `calibrate`, by `solve`, and of the temperature as the device is opened.
The notice that a calibration will take long does not count. The weights are then scored.
A case is bad above an NRMSE of 0.5, and good up to 0.1. It is refused if any step ends in an error.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

import calib
from benchmarks.harness import Row, figure, over_chips
from benchmarks.troubled_chip import TroubledChip, TroubledCrossbar
from calib.base.progress import collecting_warnings
from calib.systems.scores import BAD_NRMSE, GOOD_NRMSE
from calib.validate.warnings import warn_of_temperature

CASES = 240
Options = dict[str, Any]


class Kind(NamedTuple):
    """What is drawn for one kind of chip. `late` troubles begin after the weights are solved."""

    driver: type
    systems: tuple[str, ...]
    neurons: tuple[int, ...]
    chips: tuple[Options, ...]
    lasting: tuple[Options, ...]
    late: tuple[Options, ...]


DRIFTS: tuple[Options, ...] = (
    {"temperature": 27},
    {"temperature": 50},
    {"age": 1000},
    {"seed": 999},
)
FACTORIZED = Kind(
    TroubledChip,
    systems=(
        *(f"integrator,frequency={hertz}" for hertz in (1, 5, 10, 60)),
        *(f"oscillator,frequency={hertz}" for hertz in (2, 5, 8, 25)),
        "delay,order=3",
        "delay",
        "delay,order=12,theta=0.02",
        "controlled-integrator",
        "controlled-oscillator",
        "van-der-pol",
    ),
    neurons=(64, 200, 400, 400, 800),
    chips=(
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
        {"saturation": 1.5},
        {"saturation": 3, "readout": "spikes"},
    ),
    lasting=(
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
    ),
    late=(*DRIFTS, {"shuffle": 1}, {"silent": 0.5}, {"bus": 8000}, {"buffer": 2**14}),
)
CROSSBARS = Kind(
    TroubledCrossbar,
    systems=(
        *(f"integrator,frequency={hertz}" for hertz in (1, 2, 5)),
        *(f"oscillator,frequency={hertz}" for hertz in (1, 2, 5)),
        "delay,order=3,theta=0.3",
        "van-der-pol,frequency=1.5",
    ),
    neurons=(64, 128, 256, 256),
    chips=(
        {},
        {},
        {"levels": 15, "fan_in": 64},
        {"levels": 1, "fan_in": 64},
        {"receptors": "signed", "levels": 127},
        {"soma": "adaptive"},
        {"connection_cv": 0.2},
        {"compression": 0.03},
        {"compression": 0.1},
        {"compression": 0.3},
    ),
    lasting=(*[{}] * 8, {"buffer": 2**17}, {"bus": 16000}, {"drop": 0.05}),
    late=(*DRIFTS, {"bus": 8000}),
)


class Case(NamedTuple):
    """A system on a chip. The `late` options change once the weights are solved."""

    kind: Kind
    system: str
    options: Options
    late: Options
    method: str


class Outcome(NamedTuple):
    """How a case ended. The NRMSE is NaN for a refusal."""

    nrmse: float
    warned: bool
    called_good: bool
    drift_noticed: bool


def on_time_scale(system: str, faster: float) -> str:
    """Return the spec of a built-in whose stated times are divided by `faster`."""
    name, *options = system.split(",")
    factors = {"frequency": faster, "theta": 1 / faster}
    pairs = (option.split("=") for option in options)
    return ",".join([name, *(f"{k}={float(v) * factors.get(k, 1):g}" for k, v in pairs)])


def draw(number: int) -> Case:
    """Return the case with this number."""
    rng = np.random.default_rng([14, number])
    kind = CROSSBARS if number % 3 == 2 else FACTORIZED

    def one_of(choices: tuple) -> Any:
        return choices[rng.integers(len(choices))]

    options = {"seed": number, "neurons": one_of(kind.neurons)} | one_of(kind.chips)
    late: Options = {}
    if rng.integers(len(kind.lasting) + len(kind.late)) < len(kind.lasting):
        options |= one_of(kind.lasting)
    else:
        late = one_of(kind.late)
    system = on_time_scale(one_of(kind.systems), options.get("faster", 1))
    return Case(kind, system, options, late, one_of(("identified", "refined")))


def run_case(number: int) -> Outcome:
    """Calibrate, solve and score one case."""
    kind, system, options, late, method = draw(number)
    chip = kind.driver(**options)
    try:
        with collecting_warnings() as messages:
            board = calib.calibrate(chip)
            weights = calib.solve_weights(
                system, board, device=chip if method == "refined" else None
            )
            chip = kind.driver(**(options | late))
            warn_of_temperature(weights.info, chip.info)
        error = calib.validate_system(weights, chip)[0].nrmse
    except calib.CalibError:
        return Outcome(np.nan, False, False, False)
    warned = any("will take more than" not in message for message in messages)
    needs_check = bool(late) and error > BAD_NRMSE and not warned
    return Outcome(
        error, warned, weights.verdict == "good", needs_check and _has_drifted(chip, board)
    )


def _has_drifted(chip: Any, board: calib.Calibration) -> bool:
    """Return whether `calib drift` finds drift, warns, or ends in an error."""
    try:
        with collecting_warnings() as messages:
            return calib.check_drift(chip, board).drifted or bool(messages)
    except calib.CalibError:
        return True


def rows() -> Iterator[Row]:
    """Yield the figures."""
    cases = [draw(number) for number in range(CASES)]
    errors, *flags = over_chips(run_case, range(CASES)).T
    warned, called_good, drift_noticed = np.array(flags, bool)
    is_late = np.array([bool(case.late) for case in cases])
    is_crossbar = np.array([case.kind is CROSSBARS for case in cases])
    compresses = np.array([bool({"compression", "saturation"} & set(c.options)) for c in cases])
    bad, good = errors > BAD_NRMSE, errors <= GOOD_NRMSE

    def share(what: str, these: np.ndarray, among: np.ndarray) -> Row:
        return Row(what, f"{(these & among).sum()} of {among.sum()}")

    counts = (good.sum(), (~good & (errors <= BAD_NRMSE)).sum(), bad.sum(), np.isnan(errors).sum())
    yield Row("cases that are good / in between / bad / refused", " / ".join(map(str, counts)))
    silent = share("bad cases with no warning", ~warned, bad)
    yield Row(silent.what, silent.measured, "0", not (bad & ~warned).any())
    yield share("changed after solving: bad cases with no warning", ~warned, bad & is_late)
    yield share("those that `calib drift` notices", drift_noticed, bad & is_late & ~warned)
    for name, group in (
        ("factorized", ~is_crossbar & ~is_late),
        ("crossbar", is_crossbar & ~is_late),
        ("compressive", compresses & ~is_late),
    ):
        yield share(f"unchanged, {name}: bad cases with no warning", ~warned, bad & group)
        yield share(
            f"unchanged, {name}: called good, but scored above {2 * GOOD_NRMSE:g}",
            errors > 2 * GOOD_NRMSE,
            called_good & group,
        )
    yield figure("good cases that warn", 100 * warned[good].mean(), most=5, unit="%")
