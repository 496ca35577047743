"""The event kernel's entry on a GPU, where each thread has one lane. Importing this module imports numba-cuda."""

from numba import cuda

from jaxteg.engine.events.arrays import Lane, Net, Status
from jaxteg.engine.events.kernel import run
from jaxteg.engine.runtime.cuda_loops import PLACE_WORDS, kernel_ptx, leaf_count, placed


def advance_in_thread(net_places: tuple[int, ...], lane_places: tuple[int, ...], lanes: int, effort: int) -> None:
    """What `kernel.advance` does, for this thread's lane."""
    index = cuda.grid(1)
    if index < lanes:
        lane = placed(Lane, lane_places, index, 0)
        if lane.clock.status == Status.RUNNING:
            lane.clock.status = run(placed(Net, net_places, index, lane.clock.design), lane, effort).value


def ptx_for(architecture: int) -> tuple[str, str]:
    """The kernel's PTX, and its name there."""
    words = PLACE_WORDS * leaf_count(Net), PLACE_WORDS * leaf_count(Lane), None, None
    return kernel_ptx(advance_in_thread, words, architecture)
