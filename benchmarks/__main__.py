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

from joblib.externals.loky import get_reusable_executor

from benchmarks.harness import CHIPS, table
from benchmarks.headlines import rewrite_headlines
from benchmarks.pages import ROOT, put, results_page
from devices import CalibWarning

SECTIONS = (
    *("yardstick", "chips", "paper", "identification"),
    *("drift", "nengo_models", "bench_fits", "speed"),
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
    fewer = f" CHIPS={CHIPS}" if "CHIPS" in os.environ else ""
    made = f"`make bench SECTION={name}{fewer}`, at commit {commit()}, on {machine()}"
    rows = list(module.rows())
    get_reusable_executor(reuse=True).shutdown()  # A worker's time is counted once it has ended.
    made += f". It took {sum(os.times()[:4]) / 60:.0f} min of processor time."
    return "\n\n".join([f"# {title.rstrip('.')}", method.strip(), made, table(rows)])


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
