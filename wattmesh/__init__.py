"""wattmesh: a peer-to-peer energy market. docs/python.md is the guide to everything that is named here."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.2.0"

if TYPE_CHECKING:
    from wattmesh._api.community import Community as Community
    from wattmesh._api.result import Result as Result
    from wattmesh._api.rules import clear_association as clear_association
    from wattmesh._api.rules import clear_auction as clear_auction
    from wattmesh._api.rules import clear_cooperative as clear_cooperative
    from wattmesh._api.rules import clear_retail as clear_retail
    from wattmesh._api.rules import clear_storage as clear_storage
    from wattmesh._api.sharing import share_energy as share_energy
    from wattmesh_protocol.errors import FailureError as FailureError
    from wattmesh_protocol.errors import InputError as InputError

_HOMES = {
    "Community": "wattmesh._api.community",
    "Result": "wattmesh._api.result",
    **{
        f"clear_{market}": "wattmesh._api.rules"
        for market in ("auction", "storage", "retail", "association", "cooperative")
    },
    "share_energy": "wattmesh._api.sharing",
    **dict.fromkeys(("InputError", "FailureError"), "wattmesh_protocol.errors"),
}


def __getattr__(name: str) -> Any:
    # Loaded on first use: the command line starts here too, and numba takes a second.
    if name == "learning":
        return import_module("wattmesh.learning")
    if name not in _HOMES:
        raise AttributeError(f"module 'wattmesh' has no attribute {name!r}")
    return getattr(import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return [*_HOMES, "learning", "__version__"]
