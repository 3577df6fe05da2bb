"""How results show themselves, in a terminal and in a notebook."""

from html import escape
from typing import Any


class Summarised:
    """Gives a short `repr`, a table in HTML and a plot. A dataclass must state ``repr=False``."""

    def summary(self) -> dict[str, str]:
        """Return the few facts that matter most, by name."""
        raise NotImplementedError

    def plot(self) -> Any:
        """Return a Matplotlib figure of it, which a notebook shows."""
        from calib.report.plots import plot  # The one import from a higher package.

        return plot(self)

    def __repr__(self) -> str:
        facts = "; ".join(f"{name}: {text}" for name, text in self.summary().items())
        return f"<{type(self).__name__} {facts}>"

    def _repr_html_(self) -> str:
        left = 'style="text-align: left"'
        rows = "".join(
            f"<tr><th {left}>{escape(name)}</th><td {left}>{escape(text)}</td></tr>"
            for name, text in self.summary().items()
        )
        # Jupyter would read text between dollar signs as mathematics.
        return f'<table class="tex2jax_ignore mathjax_ignore">{rows}</table>'
