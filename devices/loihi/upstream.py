"""The one module that touches nengo-loihi, whose internals it uses; so its version is pinned.

Blocks are built directly in the chip's integers. Going through a `nengo.Network` would give each
ensemble one decay, and put a 5 ms filter and a gain of 1.02 into every decoded connection.
"""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

from calib.base.arrays import Array
from calib.base.errors import DeviceError
from devices.loihi.cores import QUANTUM, Bank, Core
from devices.loihi.neurons import DT

with warnings.catch_warnings():
    # It says that it is untested with Nengo 4, and Nengo uses names that NumPy has deprecated.
    warnings.filterwarnings("ignore", "This version of `nengo_loihi` has not been tested")
    warnings.filterwarnings("ignore", category=DeprecationWarning)
    import nengo_loihi
    from nengo.exceptions import SimulationError
    from nengo_loihi import block, neurons
    from nengo_loihi.builder import Model
    from nengo_loihi.builder.validate import validate_model
    from nengo_loihi.emulator import EmulatorInterface
    from nengo_loihi.hardware import HardwareInterface, nxsdk_shim
    from nengo_loihi.hardware.allocators import Greedy
    from nengo_loihi.hardware.validate import validate_board
    from nengo_loihi.inputs import SpikeInput
    from nengo_loihi.probe import LoihiProbe

__all__ = ["Built", "allocate", "build", "nengo_loihi", "play", "require_sdk"]


class _NumpyOne:
    """NumPy, with ``copy=False`` meaning "only if needed" as it did before NumPy 2."""

    def __getattr__(self, name: str) -> Any:
        return getattr(np, name)

    @staticmethod
    def array(*arguments: Any, copy: bool | None = True, **options: Any) -> Array:
        return np.array(*arguments, copy=copy or None, **options)


# These two modules are all that fails under NumPy 2. NumPy itself is left alone.
block.np = neurons.np = _NumpyOne()


class _StrictEmulator(EmulatorInterface):
    strict = True  # Overflow raises, where by default it wraps with a warning.


@dataclass(frozen=True, eq=False)
class Built:
    """A model, with its blocks in the order of the cores."""

    model: Any
    host: Any
    blocks: list[Any]


def build(cores: list[Core], lines: int) -> Built:
    """Return the discretised model for `cores`, with `lines` input lines."""
    model = Model(dt=DT)
    host = SpikeInput(lines)
    model.add_input(host)
    blocks = {core.name: _block(core) for core in cores}
    for core in cores:
        model.add_block(blocks[core.name])
        for bank in core.banks:
            source = host if bank.source == "host" else blocks[bank.source]
            axon = block.Axon(len(bank.senders))
            axon.target = _synapse(bank)
            routes = np.full(source.n_neurons, -1)
            routes[bank.senders] = np.arange(len(bank.senders))
            axon.set_compartment_axon_map(routes)
            source.add_axon(axon)
            blocks[core.name].add_synapse(axon.target)
    return Built(model, host, list(blocks.values()))


def _block(core: Core) -> Any:
    size = len(core.bias)
    result = block.LoihiBlock(size, label=core.name)
    compartment = result.compartment
    registers: dict[str, Any] = {
        "decay_u": core.decay_u,
        "decay_v": core.decay_v,
        "refract_delay": core.refractory,
        "vth": core.threshold,
        "bias": core.bias,
    }
    for name, values in registers.items():
        setattr(compartment, name, np.broadcast_to(values, size).astype(np.int32))
    compartment.scale_u = compartment.scale_v = False
    compartment.vmin = 0
    compartment.vmax = 2**23 - 1
    compartment.noise_exp = 1
    return result


def _synapse(bank: Bank) -> Any:
    synapse = block.Synapse(len(bank.senders))
    indices = np.arange(len(bank.mantissas))[:, None] if bank.diagonal else None
    weights = bank.mantissas * QUANTUM << bank.shift
    synapse._set_weights_indices(weights, indices, np.int32, compression=0 if bank.diagonal else 3)
    synapse.axon_to_weight_map = bank.rows
    # A signed mantissa gives up its lowest bit, so exponent -1 makes steps of one quantum.
    synapse.format(weight_exp=bank.shift - 1)
    return synapse


def allocate(built: Built, chips: int) -> Any:
    """Place the model on a board and validate both, as the hardware interface would."""
    validate_model(built.model)
    board = Greedy()(built.model, n_chips=chips)
    validate_board(board)
    return board


def require_sdk() -> None:
    """Refuse to go on without Intel's SDK; there is no falling back to the emulator."""
    if not nxsdk_shim.HAS_NXSDK:
        raise DeviceError(
            "target=loihi needs Intel's NxSDK, which is not installed; "
            "Intel gives it to members of its research community. It must be in this Python: "
            "--via cannot reach it in an older one. "
            "Use target=sim for nengo-loihi's emulator."
        )


@contextmanager
def _interface(built: Built, target: str, chips: int) -> Iterator[Any]:
    # Neither interface can be reset, so each run opens a new one.
    if target == "sim":
        # It fills integer arrays with NaN, then overwrites them.
        with np.errstate(invalid="ignore"):
            interface = _StrictEmulator(built.model, seed=0)
    else:
        interface = HardwareInterface(
            built.model, use_snips=False, seed=0, n_chips=chips, allocator=Greedy()
        )
    try:
        with interface:
            yield interface
    except SimulationError as error:
        if "Overflow" not in str(error):
            raise
        raise DeviceError(
            f"a register overflowed ({str(error).lower()}), which on the chip would wrap round "
            "unseen; the inputs or the weights are too large, or the loop is unstable."
        ) from error


def play(
    built: Built, lines: list[Array], key: str, watched: list[Array], target: str, chips: int
) -> Array:
    """Return (steps, compartments) of `key` for the `watched` compartments of the first blocks."""
    pairs = [(block_, own) for block_, own in zip(built.blocks, watched) if len(own)]
    probe = LoihiProbe([block_ for block_, _ in pairs], key, [own for _, own in pairs])
    built.model.probes[:] = [probe]
    built.host.spikes.clear()
    with _interface(built, target, chips) as interface:
        # Steps count from 1, and a spike sent in one step acts in the next.
        spikes = [(built.host, step, own) for step, own in enumerate(lines[:-1], 1) if len(own)]
        interface.host2chip(spikes, [])
        interface.run_steps(len(lines))
        return np.asarray(interface.collect_probe_output(probe))
