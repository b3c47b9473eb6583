"""Scenarios of generation and demand, reduced by fast-forward selection (Heitsch and Roemisch, 2003)."""

from functools import lru_cache

import numpy as np

from wattmesh_protocol.slots import HOUR_S
from wattmesh_protocol.units import Floats, Ints

SAMPLES = 1000
_CORRELATION_OVER_AN_HOUR = 0.9


def fast_forward(samples: Floats, count: int) -> tuple[Ints, Floats]:
    """The rows that best stand for these equally likely ones, and the probability that each inherits."""
    nearest, squares = np.full(len(samples), np.inf), np.square(samples).sum(axis=1)
    distances = np.empty((len(samples), len(samples)))
    for row, sample, square in zip(distances, samples, squares, strict=True):
        np.sqrt(np.maximum(squares + square - 2 * (samples @ sample), 0), out=row)
    kept: list[int] = []
    for _ in range(min(count, len(samples))):
        left = np.array([np.minimum(row, nearest).sum() for row in distances])
        left[kept] = np.inf
        kept.append(int(left.argmin()))
        nearest = np.minimum(nearest, distances[kept[-1]])
    nearest_kept = distances[kept].argmin(axis=0)
    return np.array(kept, np.int64), np.bincount(nearest_kept, minlength=len(kept)) / len(samples)


def sample_errors(random: np.random.Generator, count: int, slots: int, slot_s: int) -> Floats:
    """Forecast errors with a standard deviation of one. A cloudy hour makes the next one likely so."""
    carried = _CORRELATION_OVER_AN_HOUR ** (slot_s / HOUR_S)
    errors = random.standard_normal((count, slots))
    for slot in range(1, slots):
        errors[:, slot] = carried * errors[:, slot - 1] + np.sqrt(1 - carried**2) * errors[:, slot]
    return errors


@lru_cache(maxsize=8)
def scenarios(count: int, slots: int, slot_s: int) -> tuple[Floats, Floats]:
    """A few errors, in generation and then in demand, and their probabilities. All members draw the same."""
    random = np.random.default_rng(0)
    samples = np.hstack([sample_errors(random, SAMPLES, slots, slot_s) for _ in range(2)])
    kept, probabilities = fast_forward(samples, count)
    # So few scenarios have a mean of their own, which would bias the forecast.
    return (samples[kept] - probabilities @ samples[kept]).reshape(-1, 2, slots), probabilities
