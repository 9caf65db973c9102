"""Kinds of fault that contraction libraries are known for, each in every variant."""

import numpy as np
import opt_einsum as oe
import pytest
from support import DTYPES, LAYOUTS, assert_same, integers

import stc

pytestmark = pytest.mark.usefixtures("variant")


@pytest.mark.parametrize(
    ("subscripts", "shapes"),
    [
        # A label in one operand only, or repeated.
        ("ij,jk->k", [(70, 90), (90, 50)]),
        ("ab,ac->", [(70, 90), (70, 50)]),
        ("ab,cd->ad", [(20, 9), (7, 50)]),
        ("iij,jk->k", [(30, 30, 90), (90, 50)]),
        ("iij,jkk->ik", [(30, 30, 40), (40, 20, 20)]),
        ("ijj,jkj->ki", [(30, 21, 21), (21, 33, 21)]),
        ("ii,ii->", [(40, 40), (40, 40)]),
        # Length-1 axes broadcast.
        ("ij,jk->ik", [(70, 1), (90, 50)]),
        ("ij,jk->ik", [(70, 90), (1, 50)]),
        ("bij,bjk->bik", [(1, 30, 40), (5, 40, 20)]),
        ("...ij,...jk", [(3, 1, 30, 40), (4, 40, 20)]),
        ("ij,jk,kl->il", [(30, 1), (20, 1), (25, 35)]),
        # Nothing to sum, or nothing to write.
        ("ij,jk->ik", [(70, 0), (0, 50)]),
        ("ij,jk->ik", [(70, 1), (0, 50)]),
        ("ij,jk->ik", [(0, 90), (90, 50)]),
        ("ijl,jk->ik", [(70, 9, 0), (9, 50)]),
        ("ij,jk,kl->il", [(7, 0), (0, 5), (5, 6)]),
    ],
)
def test_unusual_labels_and_lengths(rng, subscripts, shapes):
    operands = [integers(rng, shape) for shape in shapes]
    expected = np.einsum(subscripts, *operands)
    assert_same(stc.einsum(subscripts, *operands), expected)
    out = np.full(expected.shape, np.nan)
    assert stc.einsum(subscripts, *operands, out=out) is out
    np.testing.assert_array_equal(out, expected)
    if len(operands) == 2:
        out[...] = 1
        stc.contract(subscripts, *operands, alpha=2, beta=-3, out=out)
        np.testing.assert_array_equal(out, 2 * expected - 3)


def test_forced_variants_run_in_c(rng, variant, steps):
    a, b = integers(rng, (70, 90)), integers(rng, (90, 50))
    assert_same(oe.contract("ij,jk->ki", a, b, backend="stc"), (a @ b).T)
    (ran,) = steps
    assert variant in ("auto", ran.algorithm, f"{ran.algorithm}-{ran.levels}")


@pytest.mark.parametrize(
    "axes",
    [0, 1, 2, (-1, 0), ([-1, -2], [1, 0]), ([0, -1], [-1, -3]), [[], []], np.int64(1), np.array([1, 2])],
)
def test_tensordot_axes(rng, axes):
    a, b = integers(rng, (9, 9, 9)), integers(rng, (9, 9, 9))
    assert_same(stc.tensordot(a, b, axes), np.tensordot(a, b, axes))
    assert_same(stc.tensordot(a, b, axes=axes), np.tensordot(a, b, axes))


def test_tensordot_sums_two_axes_by_default(rng):
    a, b = integers(rng, (30, 8, 9)), integers(rng, (8, 9, 20))
    assert_same(stc.tensordot(a, b), np.tensordot(a, b))
    assert_same(stc.tensordot(a[0], a[1]), np.tensordot(a[0], a[1]))


def test_tensordot_neither_broadcasts_nor_repeats():
    with pytest.raises(ValueError):
        stc.tensordot(np.ones((70, 1)), np.ones((90, 50)), 1)
    for axes in [([0, 0], [0, 1]), ([0, 1], [1, -1])]:
        with pytest.raises(ValueError):
            stc.tensordot(np.ones((5, 5)), np.ones((5, 5)), axes)


@pytest.mark.parametrize(
    "views",
    [
        lambda x: (x[:60, :60], x[:60, :60], x[:60, :60]),
        lambda x: (x[:60, :60], x[60:, 60:], x[:60, :60].T),
        lambda x: (x[:60, :60], x[60:, 60:], x[59:119, 59:119]),
        lambda x: (x[:60, :60], x[60:, 60:], x[:59:-1, :59:-1]),
        lambda x: (x[::2, ::2], x[1::2, ::2], x[::2, 1::2]),
    ],
    ids=["same", "transposed", "shifted", "reversed", "interleaved"],
)
def test_out_may_overlap_an_operand(rng, views):
    calls = [
        (lambda a, b, out: stc.einsum("ij,jk->ik", a, b, out=out), lambda a, b, out: a @ b),
        (lambda a, b, out: stc.einsum("ij,jk,kl->il", a, b, a, out=out), lambda a, b, out: a @ b @ a),
        (lambda a, b, out: stc.einsum("ij,ji->ij", a, b, out=out), lambda a, b, out: a * b.T),
        (lambda a, b, out: stc.contract("ij,jk", a, b, beta=2, out=out), lambda a, b, out: a @ b + 2 * out),
    ]
    for ours, reference in calls:
        # The first call leaves a plan for these strides in the cache, made without an overlap.
        ours(*(views(integers(rng, (120, 120)))[place] for place in range(3)))
        a, b, out = views(integers(rng, (120, 120)))
        expected = reference(a, b, out)
        ours(a, b, out)
        assert_same(out, expected)


def test_dtype_widens_the_arithmetic(rng):
    # Products of these need 26 bits: exact in float64, not in float32.
    a, b = (rng.integers(4097, 8192, shape).astype("f4") for shape in [(70, 90), (90, 50)])
    expected = a.astype("f8") @ b.astype("f8")
    assert_same(stc.einsum("ij,jk", a, b, dtype="f8"), expected)
    assert_same(stc.einsum("ij,jk", a, b, out=np.empty((70, 50))), expected)
    assert_same(stc.einsum("ij,jk->k", a * 1025, b, dtype="f8"), (a * 1025).sum(0, dtype="f8") @ b)


def test_int64_stays_exact(rng):
    a, b = rng.integers(2**27, 2**28, (70, 90)), rng.integers(2**27, 2**28, (90, 50))
    assert (a @ b).min() > 2**53
    assert_same(stc.einsum("ij,jk", a, b), a @ b)
    assert_same(stc.tensordot(a, b, 1), a @ b)
    assert_same(stc.contract("ij,jk", a, b), a @ b)


@pytest.mark.parametrize("first", [*DTYPES, "bool", "int8", "int64", "float16", "longdouble", "object"])
def test_types_promote_as_in_numpy(rng, first):
    for second in [*DTYPES, "int16"]:
        a, b = integers(rng, (21, 30), first), integers(rng, (30, 17), second)
        assert_same(stc.einsum("ij,jk", a, b), np.einsum("ij,jk", a, b))
        assert_same(stc.einsum("jk,ij->i", b, a), np.einsum("jk,ij->i", b, a))
        assert_same(stc.tensordot(a, b, 1), np.tensordot(a, b, 1))
        assert_same(stc.matmul(a, b), a @ b)


def test_narrow_operands_are_widened_before_any_step():
    small, flags, wide = np.full((9, 9), 100, "i1"), np.ones((9, 9), bool), np.ones((9, 90))
    for narrow in (small, flags):
        for subscripts, operands in [("ij,jk,kl", [narrow, narrow, wide]), ("ij,jk->k", [narrow, wide])]:
            assert_same(stc.einsum(subscripts, *operands), np.einsum(subscripts, *operands))


@pytest.mark.parametrize("layout", LAYOUTS)
def test_any_layout_as_operand_or_out(rng, layout):
    for dtype in ("float64", "complex64"):
        a, b, c = (integers(rng, shape, dtype) for shape in [(7, 37, 5), (37, 41), (5, 41, 7)])
        expected = np.einsum("ijk,jl->kli", a, b)
        odd = LAYOUTS[layout]
        # Plain arrays first and last: a cached plan must not serve the wrong kind.
        for operands in [(a, b), (odd(a), b), (a, odd(b)), (odd(a), odd(b)), (a, b)]:
            assert_same(stc.einsum("ijk,jl->kli", *operands), expected)
        for out in (c.copy(), odd(c)):
            assert stc.contract("ijk,jl->kli", a, b, beta=1, out=out) is out
            np.testing.assert_array_equal(out, expected + c)
            assert stc.einsum("ijk,jl->kli", a, b, out=out) is out
            np.testing.assert_array_equal(out, expected)


def test_operands_that_share_or_borrow_memory(rng, tmp_path):
    b = integers(rng, (40, 30))
    mapped = np.memmap(tmp_path / "operand", "f8", "w+", shape=(50, 40))
    mapped[...] = integers(rng, (50, 40))
    for a in [
        np.broadcast_to(integers(rng, 40), (50, 40)),
        np.broadcast_to(integers(rng, (50, 1)), (50, 40)),
        np.broadcast_to(2.0, (50, 40)),
        np.lib.stride_tricks.sliding_window_view(integers(rng, 89), 40),
        np.frombuffer(mapped.tobytes()).reshape(50, 40),
        integers(rng, (50, 40), "complex128").imag,
        mapped,
        mapped.tolist(),
    ]:
        assert_same(stc.einsum("ij,jk", a, b), np.einsum("ij,jk", a, b))


@pytest.mark.parametrize("bad", [np.inf, np.nan, complex(1, -np.inf)])
def test_a_complex_sum_keeps_its_parts_apart(rng, bad):
    a = integers(rng, (40, 40), "complex128")
    a[3, 3] = bad
    for subscripts in ("ij->i", "ij->j", "ij->", "ii"):
        expected = np.einsum(subscripts, a)
        for got in (stc.einsum(subscripts, a), stc.einsum(subscripts, a, out=np.empty_like(expected))):
            np.testing.assert_array_equal([got.real, got.imag], [expected.real, expected.imag])


def test_optimize_sums_an_ellipsis_that_the_output_leaves_out(rng):
    a, b = integers(rng, (3, 20, 30)), integers(rng, (20, 30))
    for subscripts in ("...i,...i->", "...j,kj->k"):
        expected = np.einsum(subscripts, a, b, optimize=True)
        np.testing.assert_array_equal(stc.einsum(subscripts, a, b, optimize=True), expected, strict=True)


@pytest.mark.parametrize("dtype", ["float64", "int64"])
def test_an_ellipsis_of_more_axes_than_letters(rng, dtype):
    a = integers(rng, (2, *[1] * 58, 3), dtype)
    assert (stc.einsum("...,...", a, a) == a * a).all()
    assert stc.einsum("i...->...i", a).base is a


def test_beta_zero_never_reads_out(rng):
    for dtype in DTYPES:
        a, b = integers(rng, (71, 33), dtype), integers(rng, (33, 53), dtype)
        out = np.full((71, 53), np.nan, dtype)
        assert_same(stc.contract("ij,jk->ik", a, b, alpha=-2, out=out), -2 * (a @ b))


def test_results_own_their_memory(rng):
    a, b = integers(rng, (70, 90)), integers(rng, (90, 50))
    first = stc.tensordot(a, b, 1)
    stc.tensordot(-a, b, 1)
    assert_same(first, a @ b)
    assert first.flags.writeable


def test_more_labels_than_the_alphabet(rng):
    matrices = [np.eye(5)[rng.permutation(5)] for _ in range(70)]
    labels = [oe.get_symbol(number) for number in range(71)]
    subscripts = ",".join(map(str.__add__, labels, labels[1:])) + f"->{labels[0]}{labels[-1]}"
    assert_same(stc.einsum(subscripts, *matrices), np.linalg.multi_dot(matrices))
