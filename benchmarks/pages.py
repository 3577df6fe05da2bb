"""Reading and writing the generated parts of pages. Each stands between two HTML comments."""

import re
from pathlib import Path

ROOT = Path(__file__).parents[1]


def results_page(section: str) -> Path:
    """Return the page with a section's method, its table and the notes on it."""
    return ROOT / "benchmarks" / "results" / f"{section}.md"


def between_markers(page: Path, name: str) -> str:
    """Return one generated part of a page."""
    text = page.read_text("utf-8")
    return text.partition(f"<!-- {name} -->\n")[2].partition(f"\n<!-- /{name} -->")[0]


def put(page: Path, name: str, content: str) -> None:
    """Write `content` between its markers, or at the end of a page that has none."""
    start, end = f"<!-- {name} -->", f"<!-- /{name} -->"
    before, _, rest = (page.read_text("utf-8") if page.exists() else "").partition(start)
    after = rest.partition(end)[2] or "\n"
    page.write_text(f"{before}{start}\n{content}\n{end}{after}", "utf-8")


def measured(section: str, start: str) -> str:
    """Return the figure in the first row that begins with `start`."""
    table = between_markers(results_page(section), "measured")
    return re.findall(rf"^\| ({re.escape(start)}.*) \|$", table, re.MULTILINE)[0].split(" | ")[1]


def markdown_table(header: list[str], rows: list[list[str]]) -> str:
    """Return a table with these cells."""
    lines = [f"| {' | '.join(cells)} |" for cells in (header, *rows)]
    return "\n".join([lines[0], "|---" * len(header) + "|", *lines[1:]])
