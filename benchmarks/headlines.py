"""The tables that lead the README and the figures. They are copied from the measured sections."""

import re
from pathlib import Path

ROOT = Path(__file__).parents[1]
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


def between_markers(text: str, name: str) -> str:
    """Return one generated part of a page."""
    return text.partition(f"<!-- {name} -->\n")[2].partition(f"\n<!-- /{name} -->")[0]


def put(page: Path, name: str, content: str) -> None:
    """Write `content` between its markers, or at the end of a page that has none."""
    start, end = f"<!-- {name} -->", f"<!-- /{name} -->"
    before, _, rest = page.read_text("utf-8").partition(start)
    after = rest.partition(end)[2] or "\n\n"
    page.write_text(f"{before}{start}\n{content}\n{end}{after}", "utf-8")


def tables() -> dict[Path, str]:
    """Return the leading table of each page, from the sections as they now stand."""
    text = PAGE.read_text("utf-8")

    def measured(section: str, start: str) -> str:
        row = rf"^\| {re.escape(start)}[^|]*\| ([^|]*) \|"
        return re.findall(row, between_markers(text, section), re.MULTILINE)[0]

    def mean(section: str, start: str) -> str:
        return f"{float(measured(section, start).split()[0]):#.2g}"

    def link(section: str) -> str:
        title = between_markers(text, section).partition("\n")[0].removeprefix("## ")
        anchor = re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-")
        return f"[{section}](#{anchor})"

    leading = ["| figure | measured | method |", "|---|---|---|"]
    leading += [f"| {what} | {measured(x, row)} | {link(x)} |" for what, x, row in LEADING]
    readme = [
        "| oscillator's NRMSE, mean of 10 chips | by the data sheet | calibrated | and refined |",
        "|---|---|---|---|",
    ]
    for chip, section, start in CHIPS:
        readme.append(f"| {chip} | {' | '.join(mean(section, start + x) for x in METHODS)} |")
    readme += [f"| *{what}* | {mean('paper', start)} | | |" for what, start in BASELINES]
    return {PAGE: "\n".join(leading), README: "\n".join(readme)}


def rewrite_headlines() -> None:
    """Bring both tables up to date."""
    for page, table in tables().items():
        put(page, "headlines", table)
