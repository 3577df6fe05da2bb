"""The command that scores systems and suites."""

from pathlib import Path
from typing import Annotated, Any

import typer

from calib.cli.console import Reply, command
from calib.cli.limits import hold_to_limit, require_limit
from calib.cli.options import (
    Json,
    MaxNrmse,
    Methods,
    OptionalBoard,
    OptionalDevice,
    Script,
    Seed,
    Speedup,
    Timeout,
    Via,
    guarded,
)


def validate(
    system: Annotated[
        str, typer.Argument(help="A system, a SUITE.toml, or a weights file to score as it is.")
    ],
    device: OptionalDevice = None,
    board: OptionalBoard = None,
    methods: Methods = None,
    max_nrmse: MaxNrmse = None,
    seed: Seed = 0,
    speedup: Speedup = None,
    script: Script = None,
    junit: Annotated[Path | None, typer.Option(metavar="FILE.xml", help="Write JUnit XML.")] = None,
    jobs: Annotated[int, typer.Option(metavar="N", help="Boards of a suite to run at once.")] = 1,
    scheduler: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="Run a suite on this Dask cluster.")
    ] = None,
    timeout: Timeout = None,
    via: Via = None,
    as_json: Json = False,
) -> None:
    """Score methods on a device against the ideal system, or run a suite."""
    with command(as_json) as reply:
        from calib.base.errors import InputError
        from calib.cli.describe_checks import describe_cases
        from calib.jobs.suites import run_suite
        from calib.probe.opening import device_files
        from calib.report.junit import write_junit
        from calib.store.destinations import check_destination
        from calib.validate.suite import parse_suite, suite_table

        if junit is not None:
            check_destination(junit, sources=[system, *device_files(device)])
        if (table := suite_table(system)) is not None:
            if methods or max_nrmse is not None or seed or speedup or (board and not device):
                raise InputError(
                    "a suite states its own methods, thresholds, seeds, speedup and board files."
                )
            if script:
                raise InputError("--system goes with a weights file, and not with a suite.")
            suite = parse_suite(table, system, device, board)
            name = suite.name
            cases = run_suite(suite, jobs, scheduler, timeout, via)
            describe_cases(reply, cases)
        elif device is None or jobs != 1 or scheduler:
            raise InputError("one system needs --device; --jobs and --scheduler are for suites.")
        else:
            name = Path(system).stem
            options = {
                "board": board,
                "methods": methods,
                "seed": seed,
                "speedup": speedup,
                "script": script,
            }
            cases = _one_system(reply, system, guarded(device, timeout, via), max_nrmse, options)
        if junit is not None:
            write_junit(junit, name, cases)


def _one_system(
    reply: Reply,
    system: str,
    device: Any,
    limit: float | None,
    options: dict[str, Any],
) -> list:
    from calib.cli.describe_weights import describe_results
    from calib.jobs.validation import validate_system
    from calib.solve.solution import most_complete
    from calib.validate.suite import SuiteCase

    require_limit(limit)
    results = validate_system(system, device, **options)
    describe_results(reply, results)
    judged = most_complete(result.method for result in results)
    hold_to_limit(reply, judged, next(r.nrmse for r in results if r.method == judged), limit)
    return [
        SuiteCase(device, r.system, r.method, (r.nrmse,), limit)
        if r.method == judged
        else SuiteCase(device, r.system, r.method, (r.nrmse,), None, is_baseline=True)
        for r in results
    ]
