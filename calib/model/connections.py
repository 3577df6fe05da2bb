"""The model's first stage: from the sources' rates to each synapse's drive.

Several runs are simulated side by side, so a matrix multiplies a few columns at once. One vector
instruction serves all of them. Dense and sparse weights go through the same product.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic
from scipy.sparse import csr_array

from calib.base.arrays import Array
from calib.base.jit import compiled

# The most runs that are multiplied at once: the single-precision numbers in 256 bits.
LANES = 8
# A row is summed in this many parts, so that no addition waits for the one before it.
_PARTIAL_SUMS = 4


@dataclass(frozen=True, eq=False)
class Connections:
    """The drives are ``mixing @ (decoders @ rates + inputs)``. Both matrices may be sparse.

    The inputs add to the last channels. On a factorized chip those are all the channels. On a
    crossbar, the channels are the neurons' own rates and then the input lines.

    Attributes
    ----------
    decoders : (channels, n)
    mixing : (receptors * n, channels), receptor by receptor
    drive_noise : (receptors * n,) the deviation that single spikes give each drive within one step
        of the chip. It changes a drive's mean only where that is clipped.
    """

    decoders: Any
    mixing: Any
    drive_noise: Array | None = None

    def among(self, neurons: Array) -> "Connections":
        """Return the connections between some neurons, (n,) True for those."""
        places = np.flatnonzero(neurons)
        decoders = csr_array(self.decoders)[:, places]
        return replace(self.onto(places, len(neurons)), decoders=decoders)

    def onto(self, neurons: Array, n: int) -> "Connections":
        """Return the connections from all `n` neurons onto those with these indices."""
        rows = (np.arange(0, self.mixing.shape[0], n)[:, None] + neurons).ravel()
        noise = None if self.drive_noise is None else self.drive_noise[rows]
        return Connections(self.decoders, csr_array(self.mixing)[rows], noise)


class PackedRows(NamedTuple):
    """A matrix in compressed sparse rows, each padded with zeros to whole partial sums."""

    starts: Array
    columns: Array
    weights: Array


def pack(matrix: Any) -> PackedRows:
    """Return a dense or sparse matrix in the form that `multiply` takes."""
    rows = csr_array(matrix)
    counts = np.diff(rows.indptr)
    starts = np.append(0, np.cumsum(-(-counts // _PARTIAL_SUMS) * _PARTIAL_SUMS)).astype(np.int64)
    places = np.arange(rows.nnz) + np.repeat(starts[:-1] - rows.indptr[:-1], counts)
    packed = PackedRows(starts, np.zeros(starts[-1], np.uint32), np.zeros(starts[-1], np.float32))
    packed.columns[places] = rows.indices
    packed.weights[places] = rows.data
    return packed


@compiled
def multiply(matrix: PackedRows, values: Array, runs: int, product: Array) -> None:
    """Fill `product`, (rows, runs), with `matrix` times `values`, (columns, runs).

    Both are flat, in single precision, and end in `LANES` spare numbers. A row reads and writes all
    lanes, and the next row overwrites those past its own runs.
    """
    starts, columns, weights = matrix
    for row in range(len(starts) - 1):
        start, stop = starts[row], starts[row + 1]
        _sum_row(columns, weights, start, stop, values, runs, product, row * runs)


def _emit_sum_row(  # type: ignore[no-untyped-def]
    typing_context, columns, weights, start, stop, values, runs, product, place
):
    """Set `LANES` numbers of `product` from `place` on. In NumPy, with k from `start` to `stop`:

        sum(weights[k] * values[columns[k] * runs :][:LANES])

    Numba does not vectorise so short a loop, so this states the vector instructions itself.
    """
    index = types.int64
    signature = types.void(columns, weights, index, index, values, index, product, index)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        columns, weights, start, stop, values, runs, product, place = (
            context.make_array(kind)(context, builder, argument).data
            if isinstance(kind, types.Array)
            else argument
            for kind, argument in zip(signature.args, arguments)
        )
        vector = ir.VectorType(ir.FloatType(), LANES)
        first_lane = ir.VectorType(ir.IntType(32), LANES)(None)

        def lanes_at(array: Any, offset: Any) -> Any:
            return builder.bitcast(builder.gep(array, [offset]), vector.as_pointer())

        sums = [cgutils.alloca_once_value(builder, vector(None)) for _ in range(_PARTIAL_SUMS)]
        with cgutils.for_range_slice(builder, start, stop, start.type(_PARTIAL_SUMS)) as (first, _):
            for part, total in enumerate(sums):
                k = builder.add(first, first.type(part))
                column = builder.zext(builder.load(builder.gep(columns, [k])), k.type)
                source = builder.load(lanes_at(values, builder.mul(column, runs)), align=4)
                weight = builder.load(builder.gep(weights, [k]))
                weight = builder.insert_element(vector(None), weight, ir.IntType(32)(0))
                weight = builder.shuffle_vector(weight, weight, first_lane)
                builder.store(
                    builder.fadd(builder.load(total), builder.fmul(weight, source)), total
                )
        result = builder.load(sums[0])
        for total in sums[1:]:
            result = builder.fadd(result, builder.load(total))
        builder.store(result, lanes_at(product, place), align=4)

    return signature, generate


_sum_row: Any = intrinsic(_emit_sum_row)
