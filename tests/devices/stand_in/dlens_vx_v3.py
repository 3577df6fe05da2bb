"""A stand-in for the vendor's lowest layers. Only one connection can be open at a time.

A configuration is JSON here: calix's targets, and the number of the run of calix that made it.
"""

import json
from types import SimpleNamespace

connections = []
NEURONS = 512


class ManagedConnection:
    is_open = False

    def __enter__(self):
        if any(other.is_open for other in connections):
            raise RuntimeError("the chip is held by another connection")
        connections.append(self)
        self.is_open = True
        return self

    def __exit__(self, *_):
        self.is_open = False

    def get_unique_identifier(self):
        return ["hxcube0fpga0chip0_1"]


hxcomm = SimpleNamespace(ManagedConnection=ManagedConnection)
halco = SimpleNamespace(iter_all=range, AtomicNeuronOnDLS=NEURONS, SynapticInputOnNeuron=2)
hal = SimpleNamespace(CADCSampleQuad=SimpleNamespace(Value=int))
sta = SimpleNamespace(to_portablebinary=lambda dumped: json.dumps(dumped).encode())
