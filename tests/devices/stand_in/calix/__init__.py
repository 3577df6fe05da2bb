"""A stand-in for calix. It refuses what that refuses, and no two of its runs give the same."""

import uuid

import numpy as np

# The targets of each run.
runs = []
_RANGES = {
    "threshold": (50, 220),
    "tau_syn": (0.3e-6, 30e-6),
    "i_synin_gm": (30, 800),
    "synapse_dac_bias": (30, 1022),
}


class _Result:
    def __init__(self, registers):
        self.registers = registers

    def apply(self, builder):
        builder.written = self.registers


def calibrate(target, options=None, cache_paths=None, cache_read_only=False, connection=None):
    if cache_paths != []:
        raise RuntimeError("this would unpickle a cached result")
    if not connection.connection.is_open:
        raise RuntimeError("the connection is closed")
    wanted = target.neuron_target
    values = {**vars(wanted), **vars(wanted.cuba_synin)}
    registers = {name: np.asarray(values[name]).tolist() for name in _RANGES}
    for name, (low, high) in _RANGES.items():
        if np.min(registers[name]) < low or np.max(registers[name]) > high:
            raise ValueError(f"{name} is out of range")
    runs.append(registers)
    return _Result({**registers, "run": uuid.uuid4().hex})
