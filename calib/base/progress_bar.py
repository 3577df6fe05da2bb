"""One bar for a whole job, with the time that is left."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager

from calib.base.progress import has_listener, listening

_FORMAT = "{percentage:3.0f}%|{bar:24}| {elapsed} so far, about {remaining} left  {desc}"
# A job that ends within so many seconds shows no bar.
_DELAY = 0.5


@contextmanager
def overall_bar(is_wanted: bool | None = None) -> Iterator[None]:
    """Show the progress of the work inside, unless it is part of a job that already has a say.

    By default it shows only in a notebook. If it `is_wanted`, it shows in a terminal too.
    It can also decorate a function.
    """
    is_notebook = "ipykernel" in sys.modules
    is_shown = (
        is_notebook if is_wanted is None else is_wanted and (is_notebook or sys.stderr.isatty())
    )
    if has_listener():
        yield
        return
    if not is_shown:
        with listening(lambda *_: None):
            yield
        return

    from tqdm import tqdm

    with tqdm(
        total=1, bar_format=_FORMAT, smoothing=0, miniters=0, delay=_DELAY, leave=False
    ) as bar:

        def draw(stage: str, done: float) -> None:
            bar.set_description_str(stage, refresh=False)
            bar.update(done - bar.n)

        with listening(draw):
            yield
