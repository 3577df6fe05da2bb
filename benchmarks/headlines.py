"""The tables of the README and of the manual's figures. They quote the sections' pages."""

from pathlib import Path
from typing import NamedTuple

from benchmarks.pages import ROOT, markdown_table, mean, measured, put
from benchmarks.sweep_plot import sweep_figure
from calib.report.figures import save_figure

FIGURES = ROOT / "docs" / "figures.md"
README = ROOT / "README.md"


class Chip(NamedTuple):
    """A row of the chips' tables. `row` has places for the system and the method."""

    name: str
    task: str
    section: str
    row: str


CHIPS = (
    Chip("BrainScaleS-2, 256 neurons", "2 Hz, 20 ms", "vendor_chips", "`brainscales`: {}, {}"),
    Chip("DYNAP-SE, 256 neurons", "2 Hz, 20 ms", "vendor_chips", "`dynapse`: {}, {}"),
    Chip(
        "Loihi with added mismatch, 200 neurons",
        "3 Hz, 10 ms",
        "accuracy",
        "{},frequency=3 on `loihi,mismatch=0.35`: {}",
    ),
    Chip(
        "Linear crossbar, 4 bits, 256 neurons",
        "2 Hz, 20 ms",
        "crossbar",
        "4 bits, fan-in 64: {}, {}",
    ),
    Chip(
        "Analog like Braindrop, 8 bits, 1,024 neurons",
        "5 Hz, 10 ms",
        "accuracy",
        "{} on `drive_limit=3,weight_bits=8`: {}",
    ),
)
METHODS = ("nominal", "identified", "refined")
# For each table: what each figure shows, its section, and how its row there begins.
QUOTED = {
    "parts": (
        ("The data sheet, by Principle III", "accuracy", "oscillator: nominal"),
        ("The paper's decomposition alone", "paper", "oscillator: `paper`"),
        ("With the measured responses in time", "accuracy", "oscillator: identified, current"),
        ("The same, from spikes alone", "accuracy", "oscillator: identified, spikes"),
        ("Stock Nengo, with perfect synapses", "paper", "oscillator: stock Nengo at 1 ms"),
    ),
    "chip time": (
        ("Analog", "accuracy", "chip time to calibrate, default chip, spikes"),
        ("Linear crossbar", "crossbar", "4 bits, fan-in 64: chip time"),
        ("Loihi", "accuracy", "chip time to calibrate, `loihi`, spikes"),
        ("BrainScaleS-2", "vendor_chips", "`brainscales`: chip time"),
        ("DYNAP-SE", "vendor_chips", "`dynapse`: chip time"),
    ),
    "operating point": (
        ("BrainScaleS-2", "operating_point", "`brainscales`: oscillator"),
        ("DYNAP-SE", "operating_point", "`dynapse`: oscillator"),
    ),
    "drift": (
        ("Before the drift", "drift", "`steep`: oscillator before"),
        ("After it", "drift", "`steep`: after it"),
        ("After `calib refresh`", "drift", "`steep`: refreshed"),
    ),
    "verdicts": (
        ("Factorized chips with troubles", "trouble", "unchanged, factorized: called good"),
        ("Crossbars with troubles", "trouble", "unchanged, crossbar: called good"),
        ("BrainScaleS-2, DYNAP-SE and a compressive crossbar", "vendor_chips", "these chips"),
        ("Crossbars with a property that the model lacks", "vendor_chips", "properties without"),
    ),
    "runs": (
        ("Bad runs that end with exit code 0", "trouble", "bad runs that end"),
        ("Runs called good that score above 0.2", "trouble", "runs called good"),
        (
            "Good runs on an unchanged chip that fail or warn",
            "trouble",
            "unchanged: good runs that f",
        ),
    ),
    "memory": (
        ("Calibrating 262,144 analog neurons", "scale", "`analog`, calibrating 262,144"),
        ("Calibrating and solving 16,384 analog neurons", "scale", "`analog`, calibrating and"),
        ("The same for a crossbar of 4,096", "scale", "`crossbar`, calibrating and"),
    ),
}


def _link(section: str) -> str:
    return f"[{section}](../benchmarks/results/{section}.md)"


def _rows_of(chip: Chip) -> list[str]:
    """Return how the row of each method begins. All are from spikes alone."""
    readout = ", spikes" if chip.section == "accuracy" else ""
    return [chip.row.format("oscillator", x + readout * (x != "nominal")) for x in METHODS]


def _credit() -> str:
    sheet, paper, ours = (mean(section, row) for _, section, row in QUOTED["parts"][:3])
    return (
        "The gain comes from the paper's decomposition together with our measured neuron model.\n"
        f"On an analog chip's 5 Hz oscillator, the data sheet's weights score {sheet:#.2g}, "
        f"the paper's method alone {paper:#.2g}, and both together {ours:#.2g}."
    )


def parts() -> dict[tuple[Path, str], str]:
    """Return each generated part, by its page and its marker."""
    header = ["emulated chip", "oscillator, filter", "by the data sheet", "calibrated", "refined"]
    brief, full = [], []
    for chip in CHIPS:
        start, rows = [chip.name, chip.task], _rows_of(chip)
        brief.append(start + [f"{mean(chip.section, row, held_out=True):#.2g}" for row in rows])
        errors = [measured(chip.section, row, held_out=True) for row in rows]
        full.append([*start, *errors, _link(chip.section)])
    found = {
        (README, "chips"): markdown_table(header, brief),
        (README, "credit"): _credit(),
        (FIGURES, "chips"): markdown_table([*header, "method"], full),
    }
    for name, quoted in QUOTED.items():
        cells = [[what, measured(section, row), _link(section)] for what, section, row in quoted]
        found[FIGURES, name] = markdown_table(["", "measured", "method"], cells)
    return found


def rewrite_headlines() -> None:
    """Bring all generated parts, and the plot, up to date."""
    for (page, name), text in parts().items():
        put(page, name, text)
    save_figure(FIGURES.with_name("sweeps.png"), sweep_figure())
