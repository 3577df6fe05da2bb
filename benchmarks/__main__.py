"""``python -m benchmarks [NAME...]`` measures those sections, or all, and rewrites the docs."""

import importlib
import os
import platform
import re
import subprocess
import sys
import warnings
from pathlib import Path

from devices import CalibWarning

SECTIONS = (
    "accuracy",
    "paper",
    "identification",
    "spikes",
    "robustness",
    "crossbar",
    "trim",
    "pynn",
    "trouble",
    "nonlinear",
    "delays",
    "loihi",
    "drift",
    "nengo_models",
    "nengo_networks",
    "bench_files",
    "speed",
    "scale",
)
PAGE = Path(__file__).parents[1] / "docs" / "figures.md"


def machine() -> str:
    """Name the hardware."""
    cpu = Path("/proc/cpuinfo")
    named = re.search(r"model name\s*: (.*)", cpu.read_text()) if cpu.exists() else None
    return f"{named[1] if named else platform.machine()}, {os.cpu_count()} cores"


def commit() -> str:
    """Name the code that is measured."""
    command = ["git", "rev-parse", "--short", "HEAD"]
    found = subprocess.run(command, cwd=PAGE.parent, capture_output=True, text=True, check=False)
    return found.stdout.strip() or "unknown"


def measure(name: str) -> str:
    """Run one section and return it as Markdown. Its module's docstring is its method."""
    module = importlib.import_module(f"benchmarks.{name}")
    title, _, method = str(module.__doc__).partition("\n\n")
    lines = [f"## {title.rstrip('.')}", "", method.strip(), ""]
    lines += [f"`python -m benchmarks {name}`, at commit {commit()}, on {machine()}.", ""]
    lines += ["| figure | measured | target | |", "|---|---|---|---|"]
    for row in module.rows():
        verdict = {True: "met", False: "**missed**", None: ""}[row.met]
        lines.append(f"| {row.what} | {row.measured} | {row.target} | {verdict} |")
        print(lines[-1], flush=True)
    return "\n".join(lines)


def main(names: list[str]) -> None:
    """Measure each section and put it between its markers on the page."""
    if unknown := set(names) - set(SECTIONS):
        sys.exit(f"no benchmark {', '.join(unknown)}; there are {', '.join(SECTIONS)}")
    warnings.simplefilter("ignore", CalibWarning)
    for name in names or SECTIONS:
        section = measure(name)
        start, end = f"<!-- {name} -->", f"<!-- /{name} -->"
        before, _, rest = PAGE.read_text("utf-8").partition(start)
        after = rest.partition(end)[2] or "\n\n"
        PAGE.write_text(f"{before}{start}\n{section}\n{end}{after}", "utf-8")


if __name__ == "__main__":
    main(sys.argv[1:])
