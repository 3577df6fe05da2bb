"""The `pynn` device. PyNN's units are ms, mV, nA and nF.

The network is built anew for each run, since `reset` does not clear NEST's spikes in flight.
"""

from __future__ import annotations

import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np

from calib.base.arrays import Array
from calib.base.errors import DeviceError, require_range
from devices.arguments import check_settings
from devices.contract import Spikes
from devices.crossbar_arguments import check_connections, check_input_spikes
from devices.data_sheets import CrossbarInfo, Knob, Receptor, data_sheet
from devices.pynn.backend import is_simulator, load_backend
from devices.pynn.trains import spikes_of

# The default neuron starts to fire at 0.75 nA. About this much more takes it to 280 Hz.
_RHEOBASE = 0.75
_RANGE = 10.0
# A source at this rate, in Hz, through the largest weight gives that current.
_FULL_SCALE_RATE = 500.0
_SIMULATED_MISMATCH = 0.2
# A run begins this many steps late, since a spike source cannot fire within its first delay.
_LEAD_IN = 3
# Adaptation is left to settle for so many of the synapses' time constants, and is then averaged
# over this share of that time.
_SETTLING_TAUS, _AVERAGED_SHARE = 30, 0.3
# A SpiNNaker core takes about 5,000 synaptic events in a step (Rhodes et al., 2018), and drops what
# comes later. It is given half of that, with the neurons at about their top rate, in Hz.
_EVENTS_PER_CORE, _TOP_RATE = 2500, 280.0
_MAX_NEURONS_PER_CORE = 256


class PyNNChip:
    """A network of PyNN neurons as a crossbar. It has run on NEST and Brian2, but on no board.

    To adapt it to a chip, override `cell_type` and `weight_unit`, and `knobs` if it has any.

    Attributes
    ----------
    sim : the back end's module
    taus : (2, n) the synapses' time constants that the default cell type is given, in seconds
    settings : each neuron's code for each knob, by name
    """

    def __init__(
        self,
        backend: str = "nest",
        neurons: int = 200,
        mismatch: float | None = None,
        levels: int = 63,
        fan_in: int | None = None,
        inputs: int = 32,
        max_input_rate: float | None = None,
        dt: float = 1e-4,
        tau: float = 0.05,
        tau_inhibitory: float | None = None,
        seed: int = 0,
        board_id: str | None = None,
    ) -> None:
        require_range("mismatch", mismatch or 0, 0, 1)
        require_range("seed", seed, 0)
        self.sim: Any = load_backend(backend)
        if mismatch is None:  # Hardware brings its own.
            mismatch = _SIMULATED_MISMATCH if is_simulator(self.sim) else 0.0
        receptors = (
            Receptor("excitatory", 1, levels, tau),
            Receptor("inhibitory", -1, levels, tau_inhibitory or tau),
        )
        name = board_id or f"pynn-{backend}-{seed}"
        self.info = CrossbarInfo(name, neurons, dt, receptors, inputs, fan_in, max_input_rate)
        self._rng = np.random.default_rng(seed)
        sigma = np.sqrt(np.log1p(mismatch**2))
        factors = self._rng.lognormal(-(sigma**2) / 2, sigma, (3, neurons))
        self.taus = factors[:2] * [[receptor.nominal_tau] for receptor in receptors]
        self._capacitances = factors[2]
        self._offsets = factors[2] * (_RHEOBASE + _RANGE * self._rng.uniform(-0.4, 0.4, neurons))
        self.info = replace(self.info, knobs=tuple(self.knobs()))
        self.settings = {knob.name: np.full(neurons, knob.default) for knob in self.info.knobs}
        self._weights: Array | None = None
        self._at_rest: dict[str, Array] | None = None

    # What a lab overrides.

    def cell_type(self) -> Any:
        """Return the neurons' cell type, for the present `settings`."""
        return self.sim.IF_curr_exp(
            cm=self._capacitances,
            tau_m=20.0,
            tau_refrac=2.0,
            v_rest=-65.0,
            v_reset=-65.0,
            v_thresh=-50.0,
            i_offset=self._offsets,
            tau_syn_E=1e3 * self.taus[0],
            tau_syn_I=1e3 * self.taus[1],
        )

    def weight_unit(self) -> float:
        """Return the PyNN weight for one level."""
        receptor = self.info.receptors[0]
        return _RANGE / (_FULL_SCALE_RATE * receptor.nominal_tau * receptor.levels)

    def knobs(self) -> tuple[Knob, ...]:
        """Return the knobs whose codes `cell_type` finds in `settings`."""
        return ()

    def setup_options(self) -> dict[str, Any]:
        """Return the arguments of the back end's `setup`."""
        step = 1e3 * self.info.dt
        options: dict[str, Any] = {"timestep": step, "min_delay": step}
        if self.sim.__name__ == "pyNN.nest":
            options.update(spike_precision="on_grid", verbosity="error", max_delay=step)
        return options

    def synapse_type(self) -> Any:
        """Return the synapse, which has the least delay that PyNN allows: one step."""
        return self.sim.StaticSynapse(delay=1e3 * self.info.dt)

    def initialize(self, population: Any) -> None:
        """Start the membranes anywhere below threshold, so that neurons fire out of step."""
        parameters = population.celltype.get_parameter_names()
        if {"v_reset", "v_thresh"} <= set(parameters):
            low, high = (np.asarray(population.get(x)) for x in ("v_reset", "v_thresh"))
            population.initialize(v=low + (high - low) * self._rng.random(population.size))

    # The contract.

    def set_knobs(self, settings: Mapping[str, Array]) -> None:
        """Keep the codes for `cell_type`."""
        self.settings.update(check_settings(self.info.knobs, self.info.n_neurons, settings))
        self._at_rest = None

    def connect(self, weights: Array) -> None:
        """Keep the weights for the next runs."""
        self._weights = check_connections(self.info, weights).matrix(data_sheet(self.info))

    def usage(self) -> dict[str, Any]:
        """Say what a level is worth, which an export for PyNN needs."""
        return {"weight_unit": self.weight_unit()}

    def play(self, inputs: Spikes, steps: int) -> Spikes:
        """Build the network, run it, and return every spike.

        Spikes of neurons and of lines both reach their synapses one step later than the contract
        says. Calibration measures that as the synapses' delay.
        """
        if self._weights is None:
            raise DeviceError("no weights are connected: call connect first, and not after close.")
        inputs = check_input_spikes(self.info, inputs, steps)
        step = 1e3 * self.info.dt
        if self._at_rest is None:
            self._at_rest = self._settled_adaptation()
        with self._simulation():
            population = self._build(self._weights, inputs)
            self.sim.run(step * (_LEAD_IN + steps + 1))
            segments = population.get_data("spikes").segments
        trains = segments[0].spiketrains if segments else []  # A virtual board records nothing.
        # A spike is stamped with the end of the step in which it fell.
        return spikes_of(trains, lambda ms: np.ceil(ms / step - 1e-3) - 1 - _LEAD_IN, steps)

    @contextmanager
    def _simulation(self) -> Iterator[None]:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            self.sim.setup(**self.setup_options())
            try:
                yield
            finally:
                self.sim.end()

    def _settled_adaptation(self) -> dict[str, Array]:
        """Return the cell type's slow variables, as they are once neurons have long been alone.

        PyNN would start them at 0, although a neuron that fires at rest has adapted.
        """
        with self._simulation():
            cell_type = self.cell_type()
            names = [
                name
                for name in getattr(cell_type, "default_initial_values", ())
                if name in getattr(cell_type, "recordable", ())
                and name != "v"
                and "syn" not in name
            ]
            if not names:
                return {}
            population = self.sim.Population(self.info.n_neurons, cell_type)
            self.initialize(population)
            population.record(names)
            self.sim.run(
                round(_SETTLING_TAUS * self.taus.mean() / self.info.dt) * 1e3 * self.info.dt
            )
            signals = population.get_data(names).segments[0].analogsignals
        first = round((1 - _AVERAGED_SHARE) * len(signals[0]))
        return {signal.name: signal.magnitude[first:].mean(0) for signal in signals}

    def _build(self, weights: Array, inputs: Spikes) -> Any:
        sim, info = self.sim, self.info
        population = sim.Population(info.n_neurons, self.cell_type())
        if hasattr(population, "set_max_atoms_per_core"):  # Only sPyNNaker has it.
            population.set_max_atoms_per_core(self._neurons_per_core(weights, inputs))
        if self._at_rest:
            population.initialize(**self._at_rest)
        self.initialize(population)
        population.record("spikes")
        times = 1e3 * info.dt * (_LEAD_IN + inputs.steps)
        trains = [times[inputs.neurons == line].tolist() for line in range(info.n_inputs)]
        origins = [population]
        if any(trains):  # sPyNNaker fails on sources that are all silent.
            origins.append(sim.Population(info.n_inputs, sim.SpikeSourceArray(spike_times=trains)))
        for receptor, matrix in zip(info.receptors, weights):
            # PyNN wants inhibitory currents negative, and all conductances positive.
            unit = self.weight_unit() * (1 if population.conductance_based else receptor.sign)
            for sources, block in zip(origins, np.hsplit(matrix, [info.n_neurons])):
                if block.any():
                    connector, synapse = self._connector(unit * block.T)
                    sim.Projection(
                        sources, population, connector, synapse, receptor_type=receptor.name
                    )
        return population

    def _neurons_per_core(self, weights: Array, inputs: Spikes) -> int:
        """Return the power of two at which the busiest neurons would still not overload a core."""
        info = self.info
        pairs, counts = np.unique([inputs.neurons, inputs.steps], axis=1, return_counts=True)
        spikes_in_step = np.append(
            np.full(info.n_neurons, _TOP_RATE * info.dt), [0] * info.n_inputs
        )
        np.maximum.at(spikes_in_step, info.n_neurons + pairs[0], counts)
        events = (np.count_nonzero(weights, axis=0) @ spikes_in_step).max()
        most = np.clip(_EVENTS_PER_CORE / max(events, 1), 1, _MAX_NEURONS_PER_CORE)
        return 2 ** int(np.log2(most))

    def _connector(self, weights: Array) -> tuple[Any, Any]:
        """Return the connector and the synapse for (sources, targets) weights."""
        synapse = self.synapse_type()
        if is_simulator(self.sim):  # A list would have PyNN copy the synapse for every target.
            synapse.parameter_space.update(weight=weights)
            return self.sim.ArrayConnector(weights != 0), synapse
        sources, targets = np.nonzero(weights)
        rows = list(zip(sources.tolist(), targets.tolist(), weights[sources, targets].tolist()))
        return self.sim.FromListConnector(rows, column_names=["weight"]), synapse

    def close(self) -> None:
        """Forget the weights."""
        self._weights = None
