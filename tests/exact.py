"""Random contractions of small integers, and the check that compares them with `==`."""

import math
import string

import numpy as np
from support import assert_same, integers, recorded_steps

import stc
from stc_backend import native, settings
from stc_backend.core import plan
from stc_backend.core.subscripts import parse

KERNELS = native.usable_kernels()
PAIRED_KERNELS = [kernel for kernel in KERNELS if kernel.startswith("avx")]
# The switches of `settings.force` for each route.
ROUTES = {
    "packed": {"routes": 1},
    "A in place": {"routes": 1, "unpacked_a": True},
    "B in place": {"routes": 1, "unpacked_b": True},
    "lanes": {"routes": 2},
    "dot": {"routes": 4},
    "dot tiles": {"routes": 8},
    "direct": {"routes": 16},
    "lane tiles": {"routes": 32},
}


def scattered(rng, shape, dtype):
    """Small integers in a permuted layout, whose axes may be sliced, strided or reversed."""
    order = rng.permutation(len(shape))
    steps = rng.choice([1, 1, 1, 1, 1, 1, -1, 2], len(shape))
    margins = rng.choice([0, 0, 0, 1], len(shape))
    room = np.array(shape, int) * abs(steps) + margins
    whole = np.asarray(integers(rng, tuple(room[order]), dtype)).transpose(np.argsort(order))
    return whole[(*(slice(margin, None) for margin in margins), ...)][
        (*(slice(None, None, s) for s in steps), ...)
    ]


def bundle_lengths(rng, size):
    """One to three lengths whose product is near `size`."""
    shares = rng.dirichlet(np.full(rng.integers(1, 4), 2.0))
    return [max(1, round(size**share)) for share in shares]


def contraction_of(rng, sizes, dtypes):
    """Subscripts and operands with about these batch, m, n and k. A size of 0 leaves that bundle out."""
    letters, lengths, bundles = iter(string.ascii_lowercase), {}, []
    for size in sizes:
        bundles.append({next(letters): length for length in bundle_lengths(rng, size)} if size else {})
        lengths |= bundles[-1]
    batch, m, n, k = map(list, bundles)
    a, b, c = ("".join(rng.permutation(labels)) for labels in (batch + m + k, batch + n + k, batch + m + n))
    operands = (
        scattered(rng, [lengths[x] for x in term], dtype) for term, dtype in zip((a, b), dtypes, strict=True)
    )
    return f"{a},{b}->{c}", *operands


def random_contraction(rng, dtype, second_dtype=None, smallest=2, largest=100):
    sizes = rng.choice([0, 0, 0, 3]), *rng.integers(smallest, largest, 3)
    return contraction_of(rng, sizes, (dtype, second_dtype or dtype))


def block_pair(rng, n, sectors, dtype="f8"):
    """Square matrices whose product falls into so many interleaved blocks."""
    rows, depths, columns = (rng.permutation(np.arange(n) % sectors) for _ in range(3))
    a, b = (abs(integers(rng, (n, n), "f8")).astype(dtype) + 1 for _ in "ab")
    return a * (rows[:, None] == depths), b * (depths[:, None] == columns)


def product(a, b, subscripts="ik,kj->ij", **keywords):
    """The result of `stc.contract`, and the report of its last step."""
    with recorded_steps() as steps:
        return stc.contract(subscripts, a, b, **keywords), steps[-1]


def step_of(subscripts, a, b, out=None):
    found = plan.of_expression(parse(subscripts, [a.shape, b.shape]), (a, b), a.dtype, out)
    return found, found.described.nodes.choices.variants  # the step lives in the plan


def check(rng, subscripts, a, b):
    """Checks a new result, and an update in place that leaves its surroundings alone. Returns what ran."""
    want = np.einsum(subscripts, a, b, optimize=True)
    complex_ = want.dtype.kind == "c"
    alpha = [1, -2, 1 - 2j][rng.integers(2 + complex_)]
    beta = [0, 1, 3, 2j][rng.integers(3 + complex_)]
    out = scattered(rng, want.shape, want.dtype)
    whole = out.base if out.base is not None else out
    updated = alpha * want + beta * out
    before = whole.copy(), out.copy()
    if beta == 0:
        out[...] = math.nan

    with recorded_steps() as ran:
        got = stc.einsum(subscripts, a, b)
        assert stc.contract(subscripts, a, b, alpha=alpha, beta=beta, out=out) is out
    np.testing.assert_array_equal(got, want, str(ran[0]), strict=True)
    np.testing.assert_array_equal(out, updated, str(ran[-1]))
    out[...] = before[1]
    np.testing.assert_array_equal(whole, before[0])
    assert all(report.algorithm != "numpy" for report in ran)
    return ran[0]


def check_in_runs(route, rng, subscripts, a, b):
    """On one route, and also into a C whose rows are runs of memory, as `check` gives it few of those.

    Returns the route in full."""
    with settings.force(**ROUTES[route]):
        in_full = check(rng, subscripts, a, b).route
        want = np.einsum(subscripts, a, b)
        for alpha, beta in (1, 0), (1, 1), (-2, 0), (1 - 2j, 2j) if want.dtype.kind == "c" else (2, 3):
            room = integers(rng, (*want.shape[:-1], want.shape[-1] + 2), want.dtype)
            out, expected = room[..., 1:-1], room.copy()
            expected[..., 1:-1] = alpha * want + beta * out
            if not beta:
                out[...] = np.nan
            with recorded_steps() as ran, np.errstate(all="raise"):
                stc.contract(subscripts, a, b, alpha=alpha, beta=beta, out=out)
            assert_same(room, expected)
            assert ran[-1].route.startswith(route)
    assert in_full.startswith(route)
    return in_full
