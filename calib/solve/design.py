"""The released path of `Design`, which `docs/paper.md` names."""

from calib.solve.factorized.design import Design

__all__ = ["Design"]
