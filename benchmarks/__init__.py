"""The measurements behind `docs/figures.md`. Only they and the tests read an emulator's truth."""
