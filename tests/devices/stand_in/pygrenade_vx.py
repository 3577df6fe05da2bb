"""A stand-in for the vendor's executor, which holds a connection."""

from types import SimpleNamespace

from dlens_vx_v3 import ManagedConnection


class ManagedJITGraphExecutor(ManagedConnection):
    pass


execution = SimpleNamespace(ManagedJITGraphExecutor=ManagedJITGraphExecutor)
