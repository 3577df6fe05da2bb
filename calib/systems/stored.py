"""Making a system again from the description that a weights file keeps."""

from typing import Any

from calib.systems.base import System
from calib.systems.delay import DelaySystem
from calib.systems.linear import LinearSystem
from calib.systems.opaque import OpaqueSystem
from calib.systems.toml_file import read_task


def restore(description: dict[str, Any]) -> System:
    """Return the system that `System.describe` wrote down."""
    fields = dict(description)
    kind = fields.pop("kind")
    if kind == "delayed loop":
        from calib.systems.delayed_loop import DelayedLoop

        return DelayedLoop(restore(fields.pop("target")), **fields)
    fields["task"] = fields["task"] and read_task(fields["task"])
    if kind == "expressions":
        from calib.systems.expressions import ExpressionSystem

        return ExpressionSystem(**fields)
    kinds: dict[str, Any] = {"linear": LinearSystem, "delay": DelaySystem, "opaque": OpaqueSystem}
    return kinds[kind](**fields)
