"""Where the lanes are while the event kernel runs them: on the host, or on a card."""

from __future__ import annotations

import functools
import threading
from collections.abc import Iterator
from importlib import metadata
from typing import Any, Protocol

import numpy as np

from jaxteg.engine.events.arrays import Lane, Net
from jaxteg.engine.random.terms import with_own_space
from jaxteg.engine.runtime import cuda_compilers
from jaxteg.engine.runtime.cuda import Card, CudaError
from jaxteg.model.rounding import ceil_div

_HOST_CALL = 2**23  # the effort of all lanes between two looks from the host
SHORTEST_CALL, _LONGEST_CALL = 2**8, 2**18  # of one lane
_CARD_CALL = 2**14  # of one lane: by estimate a tenth of a second

_BY_DESIGN = "timings", "numbers", "pace"
_WORKING_SPACE = "stack", "lot", "blocks", "held", "bits", "totals"  # of `Net`, and of its `draws`
_WATCHED = "clock", "counters", "progress"  # what the host reads between two calls
_ALIGNMENT = 256  # bytes
_TOO_NEW_NUMPY = "2.5.0"  # for numba-cuda; pyproject.toml says why

_lock = threading.Lock()


class Seat(Protocol):
    def effort(self, lanes: int) -> int:
        """The effort of each lane in a full call."""

    def advance(self, net: Net, state: Lane, effort: int) -> None:
        """Call the kernel. The clock, counters and progress are then current, and the host may change the clock."""

    def leave(self, state: Lane) -> None:
        """Make all of the state current, so that the host may change any of it."""


class OnHost:
    def effort(self, lanes: int) -> int:
        return int(np.clip(_HOST_CALL // lanes, SHORTEST_CALL, _LONGEST_CALL))

    def advance(self, net: Net, state: Lane, effort: int) -> None:
        from jaxteg.engine.events.kernel import advance  # and so Numba, which event graphs never need

        advance(net, state, effort)

    def leave(self, state: Lane) -> None:
        """The kernel has worked on the host's own arrays."""


class OnCard:
    """A seat for use within `card.current()`. One allocation holds net and state from the first call to `leave`."""

    def __init__(self, card: Card) -> None:
        self.card, self._memory = card, 0
        self._net_places = self._lane_places = np.zeros((0, 3), np.int64)  # as `cuda_loops.placed` reads them

    def effort(self, lanes: int) -> int:
        return _CARD_CALL

    def advance(self, net: Net, state: Lane, effort: int) -> None:
        lanes = len(state.clock)
        if self._memory:
            self.card.write(self._address_of("clock"), state.clock)
        else:
            self._move_in(net, state)
        words = np.r_[self._net_places.ravel(), self._lane_places.ravel(), lanes, effort].astype(np.int64)
        self.card.launch(kernel_on(self.card), lanes, 0, list(words[:, None]))  # Numba makes each word a parameter
        for name in _WATCHED:
            self.card.read(self._address_of(name), getattr(state, name))

    def leave(self, state: Lane) -> None:
        if memory := self._memory:
            self._memory = 0
            try:
                for name in (name for name in Lane._fields if name not in _WATCHED):
                    self.card.read(self._address_of(name), getattr(state, name))
            finally:
                self.card.free(memory)

    def _address_of(self, name: str) -> int:
        return int(self._lane_places[Lane._fields.index(name), 0])

    def _move_in(self, net: Net, state: Lane) -> None:
        *tables, _ = _arrays_of(net._replace(draws=with_own_space(net.draws, block=1)), len(state.clock))
        arrays = [*tables, *((own, own.nbytes // len(own), 0) for own in map(np.asarray, state))]
        starts = np.cumsum([0, *(ceil_div(own.nbytes, _ALIGNMENT) * _ALIGNMENT for own, _, _ in arrays)])
        memory = self.card.allocate(int(starts[-1]))
        places = np.c_[memory + starts[:-1], [strides for _, *strides in arrays]].astype(np.int64)
        self._net_places = np.vstack([places[: len(tables)], [net.has_extras, 0, 0]])
        self._memory, self._lane_places = memory, places[len(tables) :]
        for (array, _, _), address in zip(arrays, places[:, 0].tolist(), strict=True):
            self.card.write(address, array)


def _arrays_of(group: Any, lanes: int) -> Iterator[tuple[np.ndarray, int, int]]:
    """A net's arrays in order, each with the bytes from one lane's part to the next, and from one design's."""
    for name, own in group._asdict().items():
        if isinstance(own, tuple):
            yield from _arrays_of(own, lanes)
        elif name in _WORKING_SPACE:
            yield np.tile(own, (lanes, 1)), own.nbytes, 0
        else:
            yield np.asarray(own), 0, own[:1].nbytes if name in _BY_DESIGN else 0


def kernel_on(card: Card) -> object:
    """The kernel, loaded on a card. It is compiled once for each installation and kind of card."""
    with _lock:
        return _loaded(card)


@functools.cache
def _loaded(card: Card) -> object:
    image, name = _image(card.architecture)
    return card.load(image, [name])[name]


@functools.cache
def _image(architecture: int) -> tuple[bytes, str]:
    from jaxteg.engine.runtime import loops

    try:
        versions = metadata.version("numba-cuda"), cuda_compilers.nvrtc_version()
    except metadata.PackageNotFoundError:
        raise CudaError("the package numba-cuda is missing. Install jaxteg's extra `cuda`") from None
    if np.lib.NumpyVersion(np.__version__) >= _TOO_NEW_NUMPY:
        raise CudaError(f"numba-cuda needs a NumPy before {_TOO_NEW_NUMPY}. Install jaxteg's extra `cuda`")

    def compiled() -> tuple[bytes, str]:
        from jaxteg.engine.events.cuda_kernel import ptx_for

        loops.announce("the event kernel for the GPU")
        ptx, name = ptx_for(cuda_compilers.known_architecture(architecture))
        return cuda_compilers.from_ptx(ptx, architecture).code, name

    return loops.kept_on_disk(f"sm_{architecture}", versions, compiled)
