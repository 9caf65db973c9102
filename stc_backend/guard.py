"""Decides whether Strassen keeps every entry of a product accurate.

Strassen's error in any entry scales with the largest rows of A and columns of B, and the classical
error with that entry of |A||B|. One scan of the operands bounds the ratio of the two, the *spread*:

- By Cauchy-Schwarz, (|A||B|)ij >= k (mean_i mean_j - std_i std_j), where those are the mean and the
  standard deviation of the magnitudes in row i of A and in column j of B. This holds for all entries.
- Strassen's error is at most about u d 6^L k rms_A rms_B, for unit roundoff u, L levels, sums of depth
  d, and the largest root mean squares of a row and of a column.

That error bound needs every rounding to be as large as it can and of the same sign. `limit` assumes
less, so the lower bound is proved and the limit is tested. Real and imaginary parts count as entries of
their own, so each part of the result is accurate beside its own terms.

Paired products add entries of A to entries of B, once both have one size, so their error has the same scale.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from .native import TYPE_NAMES, calls

A, B, C = range(3)
ALLOWANCE = 8.0  # data built so that its roundings add up still stays within k eps |A||B| at the limit
SPREAD_OF_NORMAL_DATA = 7.0
SCAN_ERROR = 1e-4  # more than the relative error of the scan's sums, in single precision too
HEADROOM = 2.0**12  # sums of blocks, and of their products, stay this close to the classical ones

# The planner offers variants with shorter sums until one would be admitted on normal data.
WANTED_GROWTH = ALLOWANCE / SPREAD_OF_NORMAL_DATA

IS_COMPLEX = [name.startswith("complex") for name in TYPE_NAMES[:4]]
CEILINGS = [float(np.finfo(name).max) / HEADROOM for name in TYPE_NAMES[:4]]
# Where squares or products underflow, neither the scan nor the error bound holds.
FLOORS = [float(np.finfo(name).tiny / np.finfo(name).eps) for name in TYPE_NAMES[:4]]

Variant = Any  # a pointer to an stc_step


class Magnitudes(NamedTuple):
    """See stc_magnitudes in stc.h."""

    min_mean: float
    max_square: float
    max_peakness: float


class Verdict(NamedTuple):
    spread: float
    obstacle: str = ""  # why the spread is infinite
    finite: bool = True  # and far from overflow
    own_spread: float = math.inf  # beside an entry's own row and column, whatever the others hold
    balances: bool = False  # A can be brought to the size of B, and their sums squared

    def spread_for(self, variant: Variant) -> float:
        """Three real products alone mix no two rows, and no two columns."""
        return self.spread if variant.levels or variant.paired else self.own_spread

    def admits(self, variant: Variant, accuracy: str) -> bool:
        if variant.paired and not self.balances:
            return False
        return self.finite and (accuracy == "normwise" or self.spread_for(variant) <= limit(variant))

    def objection(self, variant: Variant) -> str:
        if variant.paired and not (self.balances or self.obstacle):
            return "the squares of an operand's values are near overflow"
        return self.obstacle or (
            f"some entries of |A||B| may be {self.spread_for(variant):.3g} times smaller than its "
            f"error scale, and the limit is {limit(variant):.3g}"
        )


def limit(variant: Variant) -> float:
    """The largest spread at which a variant stays within k eps |A||B|."""
    return ALLOWANCE / calls.error_growth(variant)


def _as_complex(found: Magnitudes, type_number: int) -> Magnitudes:
    """Beside a complex operand, a real one has imaginary parts too, and they are all zero."""
    if IS_COMPLEX[type_number]:
        return found
    return Magnitudes(found.min_mean / 2, found.max_square / 2, found.max_peakness * 2)


def judge(variant: Variant, outcome: Any) -> Verdict:
    a, b = (Magnitudes(found.min_mean, found.max_square, found.max_peakness) for found in outcome.found)
    types, alpha = list(variant.type), outcome.alpha
    if IS_COMPLEX[types[C]]:
        a, b = _as_complex(a, types[A]), _as_complex(b, types[B])
    rms = math.sqrt(a.max_square) * math.sqrt(b.max_square)
    largest = rms * 2 * variant.k.size * max(1, alpha)
    ceiling, floors = CEILINGS[types[C]], [FLOORS[number] for number in types]
    if not (largest < ceiling and math.isfinite(alpha)):
        return Verdict(math.inf, "an operand holds NaN or Inf, or values near overflow", finite=False)
    smallest = a.min_mean * b.min_mean
    balances = a.max_square > floors[A] and floors[B] < b.max_square < ceiling / (2 * variant.k.size)
    if a.min_mean**2 < floors[A] or b.min_mean**2 < floors[B] or smallest * min(1, alpha) < floors[C]:
        return Verdict(math.inf, "a row of A or a column of B is zero or near underflow", balances=balances)
    variation = math.sqrt(math.prod(max(0, x.max_peakness * (1 + SCAN_ERROR) - 1) for x in (a, b)))
    if variation >= 1:
        obstacle = "the data is sparse or graded, so entries of |A||B| may be tiny or zero"
        return Verdict(math.inf, obstacle, balances=balances)
    if outcome.scaled:
        rms = math.sqrt(math.prod(found.max_square for found in outcome.when_scaled))
        smallest = math.prod(found.min_mean for found in outcome.when_scaled)
    spread = rms / (smallest * (1 - variation))
    own_spread = math.sqrt(a.max_peakness * b.max_peakness) / (1 - variation)
    return Verdict(spread, own_spread=min(spread, own_spread), balances=balances)


def admitted(choice: Any, outcome: Any, accuracy: str) -> int:
    """A bit for each of a step's variants that may run on the data that was scanned."""
    verdict = judge(choice.variants, outcome)
    return sum(verdict.admits(choice.variants + v, accuracy) << v for v in range(choice.runnable))
