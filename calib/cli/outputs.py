"""Commands that turn board and weights files into something else: a page, or arrays."""

from pathlib import Path
from typing import Annotated

import typer

from calib.cli.console import command
from calib.cli.limits import hold_to_limit
from calib.cli.options import Json, OptionalDevice, Script, Timeout, Via, Which, guarded


def report(
    files: Annotated[list[Path], typer.Argument(help="Board and weights files.")],
    out: Annotated[Path, typer.Option(metavar="REPORT.html", help="The page to write.")],
    device: OptionalDevice = None,
    system: Script = None,
    timeout: Timeout = None,
    via: Via = None,
    as_json: Json = False,
) -> None:
    """Write one self-contained HTML page on boards and weights."""
    with command(as_json) as reply:
        from calib.jobs.reports import write_page

        page = write_page(files, out, guarded(device, timeout, via), system)
        reply.data["files"] = {"report": out}
        reply.say(f"Saved to {out}")
        for solution in page.solutions if device else ():
            hold_to_limit(reply, solution.method, solution.nrmse, None)


def export(
    file: Annotated[Path, typer.Argument(help="A board file or a weights file.")],
    out: Annotated[Path, typer.Option(metavar="FILE", help="A .csv or .npz file to write.")],
    full: Annotated[bool, typer.Option("--full/--factorized", help="The form of weights.")] = False,
    bits: Annotated[int | None, typer.Option(metavar="N", help="Round weights to N bits.")] = None,
    pynn: Annotated[
        bool, typer.Option("--pynn", help="For a crossbar: also lists for FromFileConnector.")
    ] = False,
    weight_unit: Annotated[
        float | None,
        typer.Option(metavar="X", help="One level of weight in those lists, as in nA."),
    ] = None,
    which: Which = None,
    force: Annotated[bool, typer.Option("--force", help="Export even bad weights.")] = False,
    as_json: Json = False,
) -> None:
    """Write coefficients or weights as CSV or NPZ."""
    with command(as_json) as reply:
        from calib.jobs import export as job

        written = job.export(
            file,
            out,
            full=full,
            bits=bits,
            calibration=which,
            pynn=pynn,
            weight_unit=weight_unit,
            force=force,
        )
        lists = [path for path in written if path.suffix == ".conn"]
        reply.data["files"] = dict(zip(("export", "inputs"), written[: len(written) - len(lists)]))
        if lists:
            reply.data["connection_lists"] = lists
        reply.say(f"Saved to {' and '.join(map(str, written))}")
