"""A Nengo back end. It solves and plays through the same jobs as the commands."""

import secrets
import warnings
from collections.abc import Iterator, Mapping
from contextlib import ExitStack
from functools import partial
from typing import Any

import nengo
import numpy as np
from nengo.exceptions import SimulatorClosed, ValidationError

from calib.base.arrays import Array
from calib.base.errors import CheckError, InputError, require_range
from calib.base.progress import portion, warn
from calib.base.progress_bar import overall_bar
from calib.jobs.boards import BoardLike, as_calibration, calibrate
from calib.jobs.deploy import checked_run
from calib.jobs.solve import WeightsLike, as_solution, solve_weights, with_script
from calib.model.calibration import Calibration, require_usable_on
from calib.nengo_io.chip_neurons import ChipNeurons
from calib.nengo_io.graph import Graph
from calib.nengo_io.model import NengoModel, model_of
from calib.nengo_io.recorder import Recorder, is_sampled
from calib.nengo_io.watched import watched_outputs
from calib.probe.opening import DeviceLike, connect
from calib.solve.solution import Solution
from calib.solve.time_scale import require_solved_at
from calib.systems.signals import require_steps
from calib.theory.filters import resampled
from calib.validate.deployed_run import RunVerdict

# The default emulator has this share of neurons to spare, and so many more, for the faulty ones.
_SPARE_SHARE, _SPARE = 0.1, 8
# No chip is run for fewer steps.
_LEAST_STEPS = 8


class Simulator:
    """Runs a Nengo model on a chip, in the place of `nengo.Simulator`.

    Parameters
    ----------
    network : a `nengo.Network`
    dt : the model's step, at which input nodes are called and probes are sampled
    seed : of the nodes' processes, and of the default emulator's noise
    device : a spec, or an open device; by default an analog emulator that fits the model
    board : a calibration, or a board file; without one, the device is calibrated
    weights : a `Solution` or a weights file for this model; without them, they are solved
    progress_bar : show one, in a terminal or a notebook
    duration : the seconds of the model's own inputs that the weights are solved and proven for
    method, speedup : as in `solve_weights`
    force : go on from weights or a run that fail, with a warning, instead of a `CheckError`

    Attributes
    ----------
    board, weights : what was given or made. A model without ensembles has none.
    verdict, nrmse : of the chip's last run, as `calib deploy` gives them

    Raises
    ------
    InputError : if a part of the model cannot run, or the weights are for another one
    CheckError : from a run that is bad, or that a change of the chip has spoilt. Its data are kept.
    DeviceError : if the driver fails, or breaks its contract

    Examples
    --------
    >>> import nengo
    >>> with nengo.Network() as model:
    ...     value = nengo.Ensemble(60, 1)
    ...     _ = nengo.Connection(nengo.Node(0.5), value)
    ...     probe = nengo.Probe(value, synapse=0.02)
    >>> with calib.Simulator(model) as sim:
    ...     sim.run(0.5)
    >>> sim.data[probe].shape, float(sim.data[probe][200:].mean().round(1))
    ((500, 1), 0.5)
    """

    def __init__(
        self,
        network: Any,
        dt: float = 0.001,
        seed: int | None = None,
        device: DeviceLike | None = None,
        board: BoardLike | None = None,
        weights: WeightsLike | None = None,
        *,
        progress_bar: bool = True,
        duration: float = 2.0,
        method: str | None = None,
        speedup: float | None = None,
        force: bool = False,
    ) -> None:
        if not isinstance(network, nengo.Network):
            raise InputError(f"a Simulator takes a nengo.Network, not a {type(network).__name__}.")
        require_range("dt", dt, 1e-12, 1e3)
        if seed is None:
            seed = secrets.randbits(31) if network.seed is None else int(network.seed) + 1
        self.progress_bar, self.closed = progress_bar, False
        self._network, self._dt, self._force = network, float(dt), force
        self._graph = Graph(network, watched_outputs)
        self.board: Calibration | None = None if board is None else as_calibration(board)
        self.weights: Solution | None = None if weights is None else as_solution(weights)
        self._device: DeviceLike | None = None
        self._open = ExitStack()
        self.reset(seed)
        if self._graph.ensembles:
            with overall_bar(progress_bar), ExitStack() as opened:
                self._model = model_of(self._graph, duration, network.label)
                self._device = None if device is None else opened.enter_context(connect(device))
                self._build(method, speedup)
                self._open = opened.pop_all()
        self._is_built = True

    @property
    def _chip(self) -> DeviceLike:
        """The default emulator is opened anew for each run, so that its noise repeats."""
        if self._device is not None:
            return self._device
        wanted = round((1 + _SPARE_SHARE) * self._model.n_neurons) + _SPARE
        made_for = self.weights or self.board
        neurons = wanted if made_for is None else made_for.info.n_neurons
        return f"analog,neurons={neurons},noise_seed={self.seed}"

    def _build(self, method: str | None, speedup: float | None) -> None:
        with connect(self._chip) as session:
            if self.weights is not None:
                require_usable_on("the weights", self.weights, session.info)
                require_solved_at(self.weights.info, speedup)
                self.weights = _for_model(self.weights, self._model)
                return
            with portion(0.5 * (self.board is None)):
                self.board = self.board or calibrate(session)
            self.weights = solve_weights(
                self._model,
                self.board,
                method=method,
                device=session,
                speedup=speedup,
                force=self._force,
            )

    def __enter__(self) -> "Simulator":
        if self.closed:
            raise SimulatorClosed("the simulator is closed, and cannot be opened again.")
        return self

    def __exit__(self, kind: type | None, *_: object) -> None:
        if kind is not None:
            self._recorder.drop_unrecorded()  # Nothing more is played.
        self.close()

    def __del__(self) -> None:
        if hasattr(self, "_is_built") and not self.closed:
            message = (
                "a Simulator was deallocated while open; close it, to free its device in time."
            )
            warnings.warn(message, ResourceWarning, stacklevel=1)

    def __repr__(self) -> str:
        where = "the host" if self.weights is None else f'"{self.weights.info.board_id}"'
        return f"<Simulator on {where}, at {self.time:g} s{', closed' * self.closed}>"

    @property
    def data(self) -> Mapping[Any, Any]:
        """Maps a probe to its samples, and an ensemble to its `BuiltEnsemble`."""
        return _Data(self)

    @property
    def dt(self) -> float:
        """The model's step, in seconds."""
        return self._dt

    @property
    def n_steps(self) -> int:
        """The steps so far."""
        return self._recorder.n_steps

    @property
    def time(self) -> float:
        """The model's seconds so far."""
        return self.n_steps * self.dt

    @property
    def verdict(self) -> str | None:
        """One of "good", "caution" and "bad"; None before the chip has run."""
        return self._judged and self._judged.verdict

    @property
    def nrmse(self) -> float | None:
        """Scored or estimated; None where it can be neither."""
        return self._judged and self._judged.nrmse

    def trange(self, sample_every: float | None = None) -> Array:
        """Return the times of a probe's samples."""
        steps = np.arange(self.n_steps)
        return self.dt * (steps[is_sampled(steps, self.dt, sample_every)] + 1)

    def run(self, time_in_seconds: float, progress_bar: bool | None = None) -> None:
        """Go on for so many seconds, rounded to whole steps."""
        if not time_in_seconds >= 0:
            raise ValidationError(f"Must be positive (got {time_in_seconds:g})", "time_in_seconds")
        require_range("the time of a run", time_in_seconds, 0)
        if not (steps := round(time_in_seconds / self.dt)):
            warn(f"{time_in_seconds:g} s results in running for 0 timesteps.")
        self.run_steps(steps, progress_bar)

    def run_steps(self, steps: int, progress_bar: bool | None = None) -> None:
        """Go on for so many steps. A chip starts from rest, so it plays all earlier ones again."""
        self._advance(steps)
        with overall_bar(self.progress_bar if progress_bar is None else progress_bar):
            self._play()

    def step(self) -> None:
        """Go on by one step. The chip plays it when data are next read, or on closing."""
        self._advance(1)

    def _advance(self, steps: int) -> None:
        if self.closed:
            raise SimulatorClosed("the simulator is closed, and cannot run.")
        require_range("the number of steps", steps, 0)
        if steps:
            require_steps(self.n_steps + steps, sum(x.size_out for x in self._graph.sources))
            self._recorder.advance(steps)

    def reset(self, seed: int | None = None) -> None:
        """Go back to time 0, with another seed if one is given. The weights stay."""
        if self.closed:
            raise SimulatorClosed("the simulator is closed, and cannot be reset.")
        if seed is not None:
            require_range("seed", seed, 0, 2**32 - 1)
            self.seed = seed
        self._recorder = Recorder(self._network, self._graph, self.dt, self.seed)
        self._judged: RunVerdict | None = None

    def clear_probes(self) -> None:
        """Forget the probes' samples so far."""
        self._play()
        self._recorder.clear()

    def close(self) -> None:
        """Close a device that was given as a spec. The data can still be read."""
        with self._open:
            self.closed = True
            self._play()

    def _play(self) -> None:
        """Bring the probes up to date. If the chip gives no run, time goes back to their end."""
        if self._recorder.n_recorded == self.n_steps:
            return
        try:
            if self.weights is None or not self._graph.ensembles:
                self._recorder.record(0.0, np.asarray)
            else:
                self._play_on_chip(self.weights)
        finally:
            self._recorder.drop_unrecorded()

    def _play_on_chip(self, weights: Solution) -> None:
        recorder, host = self._recorder, self._model.host
        with connect(self._chip) as session, session.in_time_of(weights.info):
            dt = session.info.dt
            steps = max(int(np.ceil(self.time / dt - 1e-6)), _LEAST_STEPS)
            require_steps(steps, recorder.inputs.shape[1])
            inputs = resampled(recorder.inputs, self.dt, dt, steps)
            played, self._judged, failure = checked_run(
                weights, session, inputs, "computed", self._force
            )
        from_chip = (played.output - host.bypass(inputs, dt)) * host.made_by_chip
        neurons = ChipNeurons(self._graph, weights)
        recorder.record(
            resampled(from_chip, dt, self.dt, self.n_steps),
            partial(neurons.counts, played.run.spikes, dt / self.dt, self.n_steps),
        )
        if failure:
            raise CheckError(failure)


class _Data(Mapping):
    """`Simulator.data`."""

    def __init__(self, simulator: Simulator) -> None:
        self._simulator = simulator
        on_chip = (unit.origin for unit in simulator._graph.ensembles if not unit.is_exact)
        self._keys = dict.fromkeys([*simulator._network.all_probes, *on_chip])

    def __getitem__(self, key: Any) -> Any:
        simulator = self._simulator
        if key not in self._keys:
            raise KeyError(f"{key} is neither a probe of the model nor an ensemble on the chip.")
        if isinstance(key, nengo.Probe):
            simulator._play()
            return simulator._recorder.data_of(key)
        assert simulator.weights is not None
        return ChipNeurons(simulator._graph, simulator.weights).built(key)

    def __iter__(self) -> Iterator[Any]:
        return iter(self._keys)

    def __len__(self) -> int:
        return len(self._keys)


def _for_model(stored: Solution, model: NengoModel) -> Solution:
    """Return weights with their model's code. Its inputs may have changed, but nothing else."""
    weights = with_script(stored, model)
    inputs, ideal = stored.task_inputs, stored.task_ideal
    if inputs is not None and ideal is not None and not model.gives(ideal, inputs, stored.info.dt):
        raise InputError(
            f"{model.name} is not the model that these weights are for: it makes something else of "
            "their task. Leave the weights out, to have them solved anew."
        )
    return weights
