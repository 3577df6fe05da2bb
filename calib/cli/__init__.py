"""The `calib` command. Commands import the library when they run, so that --help is quick."""

import gc
import os
import signal
import sys
from contextlib import suppress
from typing import Annotated

import typer

from calib.base.version import VERSION
from calib.cli import boards, drift, drivers, mapping, outputs, recordings, validation, weights

app = typer.Typer(
    help="Calibrate a neuromorphic chip, solve weights for it, and prove that they work. "
    "Start with: calib run",
    epilog="Exit codes: 0 fine, 1 a check failed, 2 bad input, 3 the device failed.",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)
for _command in (
    weights.run,
    boards.trim,
    boards.calibrate,
    boards.show,
    weights.solve,
    weights.deploy,
    validation.validate,
    drift.drift,
    drift.refresh,
    outputs.report,
    mapping.map_,
    recordings.stimulus,
    recordings.fit,
    outputs.export,
    drivers.devices,
    drivers.check_device,
):
    app.command(_command.__name__.rstrip("_").replace("_", "-"))(_command)


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"nef-calib {VERSION}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Print the version.")
    ] = False,
) -> None:
    pass


def _reserve_stdout() -> None:
    """Give descriptor 1 to stderr, so that nothing that native code prints ends up in the JSON."""
    with suppress(OSError, AttributeError):  # Either stream may be closed.
        sys.stdout.flush()
        reserved = os.fdopen(os.dup(1), "w", encoding=sys.stdout.encoding)
        os.dup2(2, 1)
        sys.stdout = reserved


def main() -> None:
    """Run the command line."""
    # Numba and matplotlib make many lasting objects, and each full collection walks them all.
    # At Python's default pace that is a tenth of `calib run`.
    gc.set_threshold(*gc.get_threshold()[:2], 500)
    # A polite kill or a closed terminal then unwinds as Ctrl-C does, which closes the device.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    if (
        hasattr(signal, "SIGHUP") and signal.getsignal(signal.SIGHUP) != signal.SIG_IGN
    ):  # As by nohup.
        signal.signal(signal.SIGHUP, signal.default_int_handler)
    if "--json" in sys.argv:
        _reserve_stdout()
    stdout = sys.stdout
    try:
        app(prog_name="calib")
    finally:
        with suppress(OSError, AttributeError):
            stdout.flush()
        sys.stdout = sys.stderr  # A driver may still print as Python exits.
