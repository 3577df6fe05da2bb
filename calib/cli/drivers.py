"""Commands for those who write or choose a driver."""

from typing import Annotated

import typer

from calib.cli.console import CHECK_FAILED, command
from calib.cli.options import Json, Timeout, Via


def devices(as_json: Json = False) -> None:
    """List the installed devices, with their options."""
    with command(as_json) as reply:
        import textwrap

        from devices.lookup import catalogue

        reply.data["devices"] = catalogue()
        for entry in reply.data["devices"]:
            options = [
                name if value is None else f"{name}={value}"
                for name, value in entry["options"].items()
            ]
            reply.say(f"{entry['name']}: {entry['summary']}")
            reply.lines += [f"    {line}" for line in textwrap.wrap(", ".join(options), 92)]
            reply.say()
        reply.say(
            "Your own: --device FILE.py:Class or MODULE:Class; test it with calib check-device."
        )


def check_device(
    spec: Annotated[str, typer.Argument(help="NAME[,key=value...], FILE.py:Class or FILE.toml.")],
    timeout: Timeout = None,
    via: Via = None,
    as_json: Json = False,
) -> None:
    """Test a driver against the contract; exit with 1 if it breaks it."""
    with command(as_json) as reply:
        from dataclasses import asdict

        from calib.base.progress import stage
        from devices import conformance

        with stage("Checking the driver"):
            findings = conformance.check_device(spec, timeout, via)
        passed = all(finding.passed for finding in findings)
        reply.data |= {"passed": passed, "checks": [asdict(finding) for finding in findings]}
        for finding in findings:
            failure = f"FAILED {finding.name}: {finding.problem}"
            reply.say(f"ok     {finding.name}" if finding.passed else failure)
        reply.say(f"\nThe driver {'meets' if passed else 'breaks'} the contract.")
        reply.code = 0 if passed else CHECK_FAILED
