"""``python -m benchmarks [NAME...]`` measures those sections, or all, and rewrites their pages.

Each section runs in a new process with workers of its own, so none inherits another's global state.
"""

import importlib
import os
import platform
import re
import subprocess
import sys
import warnings
from pathlib import Path

from benchmarks.harness import CHIPS, Row
from benchmarks.headlines import rewrite_headlines
from benchmarks.pages import ROOT, markdown_table, put, results_page
from devices import CalibWarning

SECTIONS = (
    "accuracy",
    "sweeps",
    "paper",
    "identification",
    "spikes",
    "robustness",
    "crossbar",
    "vendor_chips",
    "model_time",
    "trim",
    "operating_point",
    "pynn",
    "nest_cells",
    "trouble",
    "nonlinear",
    "delays",
    "loihi",
    "drift",
    "nengo_models",
    "nengo_networks",
    "bench_fits",
    "bench_files",
    "speed",
    "solving",
    "kinds",
    "scale",
)


def machine() -> str:
    """Name the hardware."""
    cpu = Path("/proc/cpuinfo")
    named = re.search(r"model name\s*: (.*)", cpu.read_text()) if cpu.exists() else None
    return f"{named[1] if named else platform.machine()}, {os.cpu_count()} cores"


def commit() -> str:
    """Name the code that is measured, and say if it has changes that are not committed."""

    def git(*arguments: str) -> str:
        done = subprocess.run(["git", *arguments], cwd=ROOT, capture_output=True, text=True)
        return done.stdout.strip()

    changes = git("status", "--porcelain", "calib", "devices", "benchmarks/*.py")
    return (git("rev-parse", "--short", "HEAD") or "unknown") + (" with changes" if changes else "")


def measure(name: str) -> str:
    """Run one section and return it as Markdown. Its module's docstring is its method."""
    module = importlib.import_module(f"benchmarks.{name}")
    title, _, method = str(module.__doc__).partition("\n\n")
    lines = [f"# {title.rstrip('.')}", "", method.strip(), ""]
    fewer = f" CHIPS={CHIPS}" if "CHIPS" in os.environ else ""
    lines += [f"`make bench SECTION={name}{fewer}`, at commit {commit()}, on {machine()}.", ""]
    return "\n".join([*lines, table(list(module.rows()))])


def table(rows: list[Row]) -> str:
    """Return a section's table. It has a column of held-out errors if any row does."""
    has_held_out = any(row.held_out for row in rows)
    header = ["figure", "measured", "target", ""] + ["held-out error"] * has_held_out
    body = []
    for row in rows:
        verdict = {True: "met", False: "**missed**", None: ""}[row.met]
        cells = [row.what, row.measured, row.target, verdict] + [row.held_out] * has_held_out
        body.append(cells)
    return markdown_table(header, body)


def rewrite(name: str) -> None:
    """Measure one section and put it between its markers on its page."""
    warnings.simplefilter("ignore", CalibWarning)
    section = measure(name)
    print(section, flush=True)
    put(results_page(name), "measured", section)
    rewrite_headlines()


def main(names: list[str]) -> None:
    """Measure the named sections, or all."""
    if unknown := set(names) - set(SECTIONS):
        sys.exit(f"no benchmark {', '.join(unknown)}; there are {', '.join(SECTIONS)}")
    if len(names) == 1:
        rewrite(names[0])
        return
    command = [sys.executable, "-m", "benchmarks"]
    failed = [x for x in names or SECTIONS if subprocess.run([*command, x], cwd=ROOT).returncode]
    if failed:
        sys.exit(f"these sections failed: {', '.join(failed)}")


if __name__ == "__main__":
    main(sys.argv[1:])
