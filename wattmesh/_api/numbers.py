"""Users speak kWh and currency as floats. Inside, all is integers."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

from wattmesh_protocol.errors import InputError
from wattmesh_protocol.units import MAX_PRICE, MAX_WH, PRICE_SCALE, WH_PER_KWH, Ints

Columns: TypeAlias = dict[str, NDArray[Any]]
"""A table as pandas takes it: `pandas.DataFrame(columns)`."""


def integers(
    name: str, values: ArrayLike, scale: int, lowest: int, highest: int, shape: tuple[int, ...] = ()
) -> Ints:
    """`shape` may hold -1 for any length. One number is spread over a shape that is known."""
    try:
        with np.errstate(over="ignore"):
            units = np.rint(np.asarray(values, float) * scale)
        if -1 not in shape:
            units = np.broadcast_to(units, shape)
    except OverflowError:
        raise InputError(f"{name} is far too large. It may be at most {highest / scale:g}.") from None
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be numbers of the right shape: {error}.") from None
    if shape and (units.ndim != len(shape) or not units.size):
        raise InputError(f"{name} has the shape {units.shape}. It needs {len(shape)} axes, and some values.")
    if (outside := ~((units >= lowest) & (units <= highest))).any():
        place = list(map(int, np.argwhere(outside)[0])) if units.ndim else ""
        value = units[outside].flat[0] / scale
        raise InputError(
            f"{name}{place} is {value:g}. It must lie from {lowest / scale:g} to {highest / scale:g}."
        )
    return np.array(units, np.int64)


def energies_wh(name: str, kwh: ArrayLike, shape: tuple[int, ...] = (), *, signed: bool = False) -> Ints:
    return integers(name, kwh, WH_PER_KWH, -MAX_WH if signed else 0, MAX_WH, shape)


def prices(name: str, values: ArrayLike, shape: tuple[int, ...] = ()) -> Ints:
    return integers(name, values, PRICE_SCALE, -MAX_PRICE, MAX_PRICE, shape)
