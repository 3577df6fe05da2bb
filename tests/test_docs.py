"""The manual is run: each page's blocks, in order, in one scratch folder."""

import importlib
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import typer

import calib
from benchmarks import headlines
from benchmarks.pages import between_markers
from calib.cli import app
from calib.systems.builtin import BUILT_IN
from devices.lookup import catalogue

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
LONG = (
    "README.md",
    "calibrate.md",
    "drift.md",
    "systems.md",
    "bench.md",
    "trim.md",
    "drivers.md",
    "tutorial.md",
    "validation.md",
    "crossbar.md",
    "loihi.md",
    "nengo.md",
    "nightly.md",
    "boards.md",
    "head-direction.md",
    "simulator.md",
)
BLOCK = re.compile(r"^```(sh|python|toml)\n(.*?)^```", re.M | re.S)

PAGES_OF_DEVICES = {
    "analog": "emulator.md",
    "brainscales": "vendor-chips.md",
    "crossbar": "emulator.md",
    "dynapse": "vendor-chips.md",
    "loihi": "loihi.md",
    "pynn": "pynn.md",
}


def read(name):
    return (ROOT / "docs" / name).read_text("utf-8")


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, id=page.name, marks=[pytest.mark.slow] if page.name in LONG else [])
        for page in PAGES
        if BLOCK.search(page.read_text("utf-8"))
    ],
)
def test_the_commands_and_code_on_a_page_run(cli, page):
    shutil.copytree(ROOT / "examples", "examples")
    names = {}
    for language, code in BLOCK.findall(page.read_text("utf-8")):
        if file := re.match(r"# (\w+\.(py|toml))\n", code):
            Path(file[1]).write_text(code)
        elif language == "python":
            exec(code, names)
        else:
            for line in code.splitlines():
                program, *arguments = shlex.split(line, comments=True)
                if program == "pytest":
                    subprocess.run([sys.executable, "-m", program, *arguments], check=True)
                elif program == "calib":
                    assert cli(*arguments, code=int("exits with 1" in line))
    if page.name == "head-direction.md":
        assert Path("head-direction.png").exists() and names["mended"].nrmse < names["stale"].nrmse


def test_links_lead_somewhere():
    for page in (*PAGES, *(ROOT / "benchmarks").rglob("*.md")):
        for path, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
            target = page.parent / path if path else page
            assert target.exists(), (page, path)
            if anchor:
                headings = re.findall("^#+ (.*)", target.read_text("utf-8").lower(), re.M)
                assert anchor in [re.sub(r"[^\w -]", "", x).replace(" ", "-") for x in headings]


def test_the_headline_tables_repeat_the_measured_sections():
    for (page, name), text in headlines.parts().items():
        assert between_markers(page, name) == text


def test_the_reference_has_every_command_option_and_name():
    text = read("reference.md")
    for name, command in typer.main.get_command(app).commands.items():
        row = re.search(rf"^\| `{name}[ `].*", text, re.M)[0]
        flags = {
            flag for p in command.params for flag in (*p.opts, *p.secondary_opts) if flag[0] == "-"
        }
        assert set(re.findall("--[a-z-]+", row)) == flags - {"--json"}
    assert [name for name in calib.__all__ if f"`{name}`" not in text] == []


def test_every_built_in_and_device_option_is_described():
    assert all(f"`{name}`" in read("systems.md") for name in BUILT_IN)
    options = {entry["name"]: entry["options"] for entry in catalogue()}
    for device, page in PAGES_OF_DEVICES.items():
        assert [name for name in options[device] if f"`{name}`" not in read(page)] == []


def test_each_result_of_the_paper_names_a_real_function_and_test():
    tests = "".join(path.read_text("utf-8") for path in ROOT.glob("tests/**/test_*.py"))
    rows = re.findall(r"^\| .* \| (`.*`) \| `(test_\w+)` \|$", read("paper.md"), re.M)
    assert len(rows) > 10
    for functions, test in rows:
        assert f"def {test}(" in tests
        for module, name in re.findall(r"`([\w.]+)\.(\w+)`", functions):
            assert hasattr(
                importlib.import_module(module if "." in module else f"calib.theory.{module}"), name
            )
