"""What a file leaves open, which either an option or a change to the file would settle."""

from collections.abc import Iterator
from contextlib import contextmanager

from calib.base.errors import InputError


class UnclearFileError(InputError):
    """Its message advises an option of `calib fit`. `in_file` advises a change to the file."""

    def __init__(self, cause: str, by_option: str, in_file: str) -> None:
        super().__init__(f"{cause}; {by_option}.")
        self.in_file = f"{cause}; {in_file}."


@contextmanager
def without_options() -> Iterator[None]:
    """Read a file to which those options do not apply."""
    try:
        yield
    except UnclearFileError as error:
        raise InputError(error.in_file) from error
