"""The types of the engine's arrays. Each says its axes in order, as in `Annotated[Array, "rows lanes"]`.

A *lane* is one replication of one design, and the kernels work on many side by side. In a shape, `a*b` is two axes
that are flattened into one, and `...` stands for any number of axes. mypy checks the types, and not the shapes.
"""

from typing import TYPE_CHECKING, Annotated, NewType

import numpy as np

if TYPE_CHECKING:
    from jax import Array, Device
    from jax.typing import DTypeLike as DType
else:  # importing JAX takes a second, so a mere annotation must not do that
    Array, Device = NewType("Array", object), NewType("Device", object)
    DType = np.dtype | type

__all__ = ["Array", "Buffer", "DType", "Device", "Index", "Operand", "Replications", "Row", "Slab"]

Operand = Array | np.ndarray  # on the host as it is made, and JAX's once a kernel has it
Index = Array | np.integer | int  # one whole number, which may be traced

Row = Annotated[Array, "lanes"]  # a number for each lane
Buffer = Annotated[Array, "rows lanes"]  # the ring buffers of past firing times, one after the other
Slab = Annotated[Array, "steps*rows lanes"]  # a block of draws
Replications = Annotated[Operand, "replications"]  # the number of each replication, as uint32
