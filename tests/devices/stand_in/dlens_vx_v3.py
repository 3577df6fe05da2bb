"""A stand-in for the vendor's connection to a BrainScaleS-2. Only one can be open at a time."""

from types import SimpleNamespace

connections = []


class ManagedConnection:
    is_open = False
    chip = None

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
