"""The kernels by name. Each is imported when it is chosen."""

from functools import cache
from importlib import import_module

from wattmesh_orchestrator.auction.game import Bid, Games, Kernel, Lot

_MODULES = {"numba": "numba_kernel", "numpy": "numpy_kernel", "reference": "reference"}
KERNELS = tuple(_MODULES)
DEFAULT_KERNEL = "numba"


@cache
def load_kernel(name: str) -> Kernel:
    kernel: Kernel = import_module(f"{__package__}.{_MODULES[name]}").play
    # Compiles now, so that no deal's deadline pays for it.
    kernel(Games.of([(Lot(1, 0, 0, 0, 1), [Bid(1, 0, 0, 0)])], rounds=1))
    return kernel
