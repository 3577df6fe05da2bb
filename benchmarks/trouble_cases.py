"""The cases of the `trouble` section: a system, a chip, a trouble and a method, drawn at random."""

from typing import Any, NamedTuple

import nengo
import numpy as np

import calib
from benchmarks.troubled_chip import TroubledChip, TroubledCrossbar
from calib.systems.base import System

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
    {"temperature": 25.8},
    {"temperature": 27},
    {"temperature": 50},
    {"age": 1000},
    {"seed": 999},
)
# Of a task, in seconds at biological speed.
DURATIONS = (1, 2, 2, 5, 10, 20)
NENGO_SHARE = 0.25
FACTORIZED = Kind(
    TroubledChip,
    systems=(
        *(f"integrator,frequency={hertz}" for hertz in (0.25, 0.5, 1, 5, 10, 60)),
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
        *(f"integrator,frequency={hertz}" for hertz in (0.3, 1, 2, 5)),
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


def oscillator(hertz: float) -> None:
    """A kick starts an undamped oscillator."""
    tau, turn = 0.1, 0.2 * np.pi * hertz
    state = nengo.Ensemble(200, 2)
    nengo.Connection(nengo.Node(lambda t: [0.8 * (t < tau), 0]), state, synapse=tau)
    nengo.Connection(state, state, transform=[[1, -turn], [turn, 1]], synapse=tau)
    nengo.Probe(state, synapse=0.02)


def integrator(hertz: float) -> None:
    """The integral of a cosine."""
    tau, omega = 0.1, 2 * np.pi * hertz
    state = nengo.Ensemble(200, 1)
    source = nengo.Node(lambda t: 0.7 * omega * np.cos(omega * t))
    nengo.Connection(source, state, transform=tau, synapse=tau)
    nengo.Connection(state, state, synapse=tau)
    nengo.Probe(state, synapse=0.02)


def square(hertz: float) -> None:
    """One ensemble passes the square of a sine to another."""
    first, second = nengo.Ensemble(100, 1), nengo.Ensemble(100, 1)
    source = nengo.Node(lambda t: 0.9 * np.sin(np.pi * hertz * t))
    nengo.Connection(source, first, synapse=0.05)
    nengo.Connection(first, second, function=np.square, synapse=0.05)
    nengo.Probe(second, synapse=0.02)


MODELS = {model.__name__: model for model in (oscillator, integrator, square)}


class Case(NamedTuple):
    """A system on a chip. The `late` options change once the weights are solved.

    Attributes
    ----------
    system : the spec of a built-in, or the name of one of `MODELS`
    hertz : of that model, and None for a built-in
    duration : of the task, where the system lets it be set
    has_own_inputs : whether the task is passed to `deploy` as a user's own input would be
    """

    kind: Kind
    system: str
    hertz: float | None
    duration: float
    options: Options
    late: Options
    method: str
    has_own_inputs: bool

    def load(self) -> System:
        """Return the system."""
        if self.hertz is not None:
            with nengo.Network(label=self.system, seed=0) as network:
                MODELS[self.system](self.hertz)
            return calib.load_system(network, duration=self.duration)
        faster = self.options.get("faster", 1)
        spec = on_time_scale(self.system, faster)
        if "integrator" in self.system:  # Its task is five periods long.
            return calib.load_system(spec)
        return calib.load_system(spec, duration=self.duration / faster)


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
    system, hertz = one_of(kind.systems), None
    if rng.random() < NENGO_SHARE:
        system, hertz = one_of(tuple(MODELS)), one_of((1, 2, 3))
    method, has_own_inputs = one_of(("identified", "refined")), one_of((False, True))
    return Case(kind, system, hertz, one_of(DURATIONS), options, late, method, has_own_inputs)
