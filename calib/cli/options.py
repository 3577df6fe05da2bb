"""Arguments and options that several commands share."""

from pathlib import Path
from typing import Annotated, Any

import typer

_SYSTEM = "A built-in with options, such as oscillator,frequency=5, or a file."
_DEVICE = "NAME[,key=value...], FILE.py:Class or FILE.toml."

Json = Annotated[bool, typer.Option("--json", help="Print one JSON object on stdout.")]
SystemArgument = Annotated[str, typer.Argument(help=_SYSTEM)]
DeviceSpec = Annotated[str, typer.Option("--device", metavar="SPEC", help=_DEVICE)]
OptionalDevice = Annotated[str | None, typer.Option("--device", metavar="SPEC", help=_DEVICE)]
Board = Annotated[Path, typer.Option(metavar="BOARD.h5", help="The board file.")]
OptionalBoard = Annotated[Path | None, typer.Option(metavar="BOARD.h5", help="The board file.")]
Which = Annotated[
    str | None,
    typer.Option("--calibration", metavar="N", help="Its number or id; the latest by default."),
]
Via = Annotated[
    str | None,
    typer.Option(metavar="COMMAND", help="Run the driver in the Python that this command starts."),
]
Timeout = Annotated[
    float | None, typer.Option(metavar="S", help="The longest wait for one call to the driver.")
]
MaxNrmse = Annotated[
    float | None, typer.Option(help="Exit with 1 if the most complete method has a larger error.")
]
Script = Annotated[
    str | None,
    typer.Option(
        "--system", metavar="MODEL.py", help="The script that the weights were solved from."
    ),
]
Seed = Annotated[int, typer.Option(help="Seeds the inputs that are played.")]
Methods = Annotated[
    list[str] | None,
    typer.Option(
        "--method",
        metavar="M",
        help="nominal, paper, identified or refined; all but paper by default.",
    ),
]
Speedup = Annotated[
    float | None,
    typer.Option(
        metavar="X", help="Run the system X times faster than real time; below 1, slower."
    ),
]
Readout = Annotated[
    str | None,
    typer.Option(help="current, voltage or spikes; by default the best that the device has."),
]


def parse_numbers(flag: str, text: str | None) -> tuple[float, ...]:
    """Return the numbers in a comma-separated option."""
    from calib.base.errors import InputError

    try:
        return () if text is None else tuple(float(part) for part in text.split(","))
    except ValueError:
        raise InputError(f'{flag} takes numbers with commas between them, not "{text}".') from None


def guarded(spec: Any, timeout: float | None, via: str | None) -> Any:
    """Return the device that --device, --timeout and --via name; None if there is none."""
    from calib.base.errors import InputError
    from calib.probe.opening import GuardedSpec

    if spec is None and via is not None:
        raise InputError("--via needs --device.")
    return (
        spec
        if spec is None or (timeout is None and via is None)
        else GuardedSpec(spec, timeout, via)
    )
