"""The tables of the README and of the manual's figures. They quote the sections' pages."""

from pathlib import Path

from benchmarks.chips import CASES, METHODS
from benchmarks.pages import ROOT, markdown_table, measured, put
from benchmarks.yardstick.chips import KINDS
from benchmarks.yardstick.jobs import SHORT

FIGURES = ROOT / "docs" / "figures.md"
README = ROOT / "README.md"

# For each table: its section, and for each figure what it shows and how its row there begins.
QUOTED = {
    "parts": (
        "paper",
        ("The data sheet, by Principle III", "oscillator: Principle III"),
        ("The paper's decomposition alone", "oscillator: each neuron's own"),
        ("With the measured dynamic responses", "oscillator: with dynamic"),
        ("The same, from spikes alone", "oscillator: the same, from spikes"),
        ("Stock Nengo, with perfect synapses", "oscillator: stock Nengo at 1 ms"),
    ),
    "chip time": ("chips", *((case.name, f"`{case.spec}`: chip time") for case in CASES)),
    "operating point": (
        "drift",
        ("BrainScaleS-2", "`brainscales`: oscillator"),
        ("DYNAP-SE", "`dynapse`: oscillator"),
    ),
    "drift": (
        "drift",
        ("Before the drift", "`steep`: oscillator before"),
        ("After it", "`steep`: after it"),
        ("After `calib refresh`", "`steep`: refreshed"),
    ),
    "verdicts": (
        "yardstick",
        ("Weights called good that score above 0.2", "weights called good"),
        ("Weights that score under 0.1 and are called good", "weights that score under"),
        ("Runs called good that score above 0.2", "runs called good"),
        ("Bad runs that end with exit code 0", "bad runs that end"),
        ("Runs under 0.1 on an unchanged chip that fail or warn", "runs under 0.1"),
    ),
    "memory": (
        "speed",
        ("Calibrating 262,144 analog neurons", "`analog` with 262,144 neurons, calibrating"),
        ("Calibrating and solving 16,384 analog neurons", "`analog` with 16,384 neurons, calib"),
        ("The same for a crossbar of 4,096", "`crossbar` with 4,096 neurons, calibrating"),
    ),
}


def _with_source(table: str, section: str) -> str:
    return f"{table}\n\nMethod: [{section}](../benchmarks/results/{section}.md)."


def parts() -> dict[tuple[Path, str], str]:
    """Return each generated part, by its page and its marker."""
    header = ["emulated chip", "oscillator, filter", "by the data sheet", "calibrated", "refined"]
    full = []
    for case in CASES:
        rows = [f"`{case.spec}`: {method}" for method in METHODS]
        full.append([case.name, case.task, *(measured("chips", row) for row in rows)])
    drawn = [
        [
            f"`{kind}`",
            *(measured("yardstick", f"`{kind}`, up to {SHORT} s: {x}") for x in METHODS[1:]),
        ]
        for kind in KINDS
    ]
    found = {
        (README, "drawn"): markdown_table(["emulator", *header[3:]], drawn),
        (FIGURES, "chips"): _with_source(markdown_table(header, full), "chips"),
        (FIGURES, "drawn"): _with_source(
            markdown_table(["emulator", *header[3:]], drawn), "yardstick"
        ),
    }
    for name, (section, *quoted) in QUOTED.items():
        cells = [[what, measured(section, row)] for what, row in quoted]
        found[FIGURES, name] = _with_source(markdown_table(["", "measured"], cells), section)
    return found


def rewrite_headlines() -> None:
    """Bring all generated parts up to date."""
    for (page, name), text in parts().items():
        put(page, name, text)
