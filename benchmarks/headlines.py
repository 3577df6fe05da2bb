"""The tables that lead the README and the figures. They are copied from the measured sections."""

from pathlib import Path

from benchmarks.pages import ROOT, mean, measured, put

PAGE = ROOT / "docs" / "figures.md"
README = ROOT / "README.md"

# What each figure shows, its section, and how its row there begins.
LEADING = (
    ("5 Hz oscillator, by the data sheet", "accuracy", "oscillator: nominal"),
    ("The same, from the board file alone", "accuracy", "oscillator: identified, current"),
    (
        "The same from spikes alone, with 8 bits and a limited drive",
        "accuracy",
        "oscillator on `drive_limit=3,weight_bits=8`: identified, spikes",
    ),
    ("The same in stock Nengo, with perfect synapses", "paper", "oscillator: stock Nengo at 1 ms"),
    (
        "Refined from chip-mean synapses / from each neuron's own",
        "nonlinear",
        "oscillator: control / refined",
    ),
    (
        "Chip time to calibrate from spikes",
        "accuracy",
        "chip time to calibrate, default chip, spikes",
    ),
    (
        "Crossbar oscillator at 4 bits and a fan-in of 64, refined",
        "crossbar",
        "4 bits, fan-in 64: oscillator, refined",
    ),
    ("Crossbar oscillator on NEST, refined", "pynn", "oscillator, refined"),
    (
        "Loihi oscillator: stock at its best / refined",
        "loihi",
        "no mismatch, slowed oscillator: stock at its best / refined",
    ),
    ("Spread of tau after a trim / before", "trim", "spread of tau after / before"),
    ("Error after steep drift and a refresh / a fresh start", "drift", "`steep`: refreshed / a"),
    ("Bad results with no warning before the task is run", "trouble", "bad cases with no"),
)
METHODS = ("nominal", "identified", "refined")
# The README's chips, each with its section and how its rows begin.
CHIPS = (
    ("Analog, unlimited drive and weights; 5 Hz", "accuracy", "oscillator: "),
    (
        "Analog, limited drive, 8 bits; 5 Hz",
        "accuracy",
        "oscillator on `drive_limit=3,weight_bits=8`: ",
    ),
    (
        "Loihi with added mismatch, 8 bits; 3 Hz",
        "accuracy",
        "oscillator,frequency=3 on `loihi,mismatch=0.35`: ",
    ),
    (
        "Crossbar, 4 bits, fan-in 64, only spikes; 2 Hz",
        "crossbar",
        "4 bits, fan-in 64: oscillator, ",
    ),
)
BASELINES = (
    ("Analog with no mismatch and a plain lowpass; 5 Hz", "oscillator: `nominal`, no mismatch, a"),
    ("Stock Nengo at its default step; 5 Hz", "oscillator: stock Nengo at 1 ms"),
)


def tables() -> dict[Path, str]:
    """Return the leading table of each page, from the sections as they now stand."""
    leading = ["| figure | measured | method |", "|---|---|---|"]
    for what, section, row in LEADING:
        link = f"[{section}](../benchmarks/results/{section}.md)"
        leading.append(f"| {what} | {measured(section, row)} | {link} |")
    readme = [
        "| oscillator's NRMSE, mean of 10 chips | by the data sheet | calibrated | and refined |",
        "|---|---|---|---|",
    ]
    for chip, section, start in CHIPS:
        cells = " | ".join(f"{mean(section, start + x):#.2g}" for x in METHODS)
        readme.append(f"| {chip} | {cells} |")
    readme += [f"| *{what}* | {mean('paper', start):#.2g} | | |" for what, start in BASELINES]
    return {PAGE: "\n".join(leading), README: "\n".join(readme)}


def rewrite_headlines() -> None:
    """Bring both tables up to date."""
    for page, table in tables().items():
        put(page, "headlines", table)
