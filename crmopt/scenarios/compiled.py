"""What all compiled kernels share: their options, and a fast normal distribution function."""

import math
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core import event
from scipy import special

from crmopt import progress
from crmopt.arrays import Floats

Function = TypeVar("Function", bound=Callable[..., object])

_REACH = 9.0
_STEPS_PER_UNIT = 128
INV_SQRT_2PI = 1 / math.sqrt(2 * math.pi)


def kernel(function: Function) -> Function:
    """Compile on first use, cache on disk, and release the GIL."""
    try:
        return cast(Function, numba.njit(cache=True, nogil=True, error_model="numpy")(function))
    except RuntimeError:  # neither the package's folder nor the user's cache can be written to
        return cast(Function, numba.njit(nogil=True, error_model="numpy")(function))


class _Announcer(event.Listener):  # type: ignore[misc]
    def on_start(self, started: Any) -> None:
        if started.data["dispatcher"].py_func.__module__.startswith("crmopt."):
            progress.compiling()

    def on_end(self, ended: Any) -> None:
        pass


event.register("numba:compile", _Announcer())


def _hermite_cubics() -> Floats:
    knots = np.arange(-_REACH * _STEPS_PER_UNIT, _REACH * _STEPS_PER_UNIT + 2) / _STEPS_PER_UNIT
    value = special.ndtr(knots)
    slope = INV_SQRT_2PI * np.exp(-0.5 * knots**2) / _STEPS_PER_UNIT
    rise, left, right = np.diff(value), slope[:-1], slope[1:]
    cubics = np.column_stack([value[:-1], left, 3 * rise - 2 * left - right, left + right - 2 * rise])
    cubics[0], cubics[-1] = (0, 0, 0, 0), (1, 0, 0, 0)
    return cubics


_CUBICS = _hermite_cubics()


@kernel
def fast_cdf(x: float) -> float:
    """The normal distribution function from a table: absolute error under 1e-11, 0 below -9."""
    place = (min(max(x, -_REACH), _REACH) + _REACH) * _STEPS_PER_UNIT
    cell = np.uint32(place)
    t = place - cell
    value: float = _CUBICS[cell, 0] + t * (_CUBICS[cell, 1] + t * (_CUBICS[cell, 2] + t * _CUBICS[cell, 3]))
    return value


@kernel
def normal_tail(x: float) -> float:
    return 0.5 * math.erfc(x * math.sqrt(0.5))


@kernel
def normal_density(x: float) -> float:
    return INV_SQRT_2PI * math.exp(-0.5 * x * x)
