"""Random expressions, layouts, dtypes and options against NumPy, exact on small integers.

The examples are seeded. For a long unseeded search, run with `--hypothesis-profile search`.
"""

import math

import numpy as np
import opt_einsum as oe
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import mutually_broadcastable_shapes
from support import DTYPES, LAYOUTS, VARIANTS, assert_same, integers

import stc

LENGTHS = st.sampled_from([2, 3, 4, 5, 7, 8, 9, 16, 17, 25, 33, 64, 1, 0])
ANY_DTYPE = st.sampled_from([*DTYPES, *DTYPES, "int64", "int8", "bool", "longdouble"])
OPTIONS = st.builds(
    lambda forced, accuracy: {**forced, "accuracy": accuracy},
    st.sampled_from(list(VARIANTS.values())),
    st.sampled_from(["guarded", "normwise"]),
)
MOST_TERMS = 40_000  # keeps NumPy's plain loops quick and float32 exact


def array(draw, shape, dtype):
    values = integers(np.random.default_rng(draw(st.integers(0, 99))), shape, dtype)
    return LAYOUTS[draw(st.sampled_from(list(LAYOUTS)))](values)


def arrays(draw, shapes, dtypes=ANY_DTYPE):
    common, mixed = draw(dtypes), draw(st.integers(0, 3)) == 3
    return [array(draw, shape, draw(dtypes) if mixed else common) for shape in shapes]


def lengths(draw, labels):
    sizes = {}
    for label in labels:
        room = MOST_TERMS // math.prod(max(1, size) for size in sizes.values())
        sizes[label] = min(draw(LENGTHS), room)
    return sizes


@st.composite
def expressions(draw, counts=(2, 2, 2, 1, 3, 4), plain=False):
    """Subscripts and shapes. Unless `plain`, with broadcasting, an ellipsis or an implicit output."""
    labels = st.sampled_from("abcDEf")
    term = st.lists(labels, max_size=4, unique=draw(st.integers(0, 3)) < 3).map("".join)
    terms = [draw(term) for _ in range(draw(st.sampled_from(counts)))]
    used = sorted(set("".join(terms)))
    sizes = lengths(draw, draw(st.permutations(used)))
    output = "".join(label for label in draw(st.permutations(used)) if draw(st.booleans()))
    shapes = []
    for term in terms:
        ones = "" if plain else draw(st.sampled_from(["", "", "", *term]))
        shapes.append(tuple(1 if label in ones else sizes[label] for label in term))
    if not plain and draw(st.integers(0, 3)) == 3:
        extras = draw(mutually_broadcastable_shapes(num_shapes=len(terms), max_dims=2, max_side=3))
        for number, extra in enumerate(extras.input_shapes):
            at = draw(st.integers(0, len(terms[number])))
            terms[number] = terms[number][:at] + "..." + terms[number][at:]
            shapes[number] = shapes[number][:at] + extra + shapes[number][at:]
        output = draw(st.sampled_from(["..." + output, output + "..."]))
    implicit = not plain and draw(st.integers(0, 3)) == 3
    return ",".join(terms) + ("" if implicit else "->" + output), shapes


def as_sublists(subscripts, operands):
    def sublist(term):
        letters = "ABCDEFGHIJKLMNOPQRSTUVWXYZabcdef"
        return [... if label == "." else letters.index(label) for label in term.replace("...", ".")]

    inputs, *output = subscripts.split("->")
    pairs = zip(operands, map(sublist, inputs.split(",")), strict=True)
    return [*(item for pair in pairs for item in pair), *map(sublist, output)]


@given(st.data(), expressions(), OPTIONS, st.sampled_from("KCFA"), st.booleans())
def test_einsum(data, expression, options, order, sublists):
    subscripts, shapes = expression
    operands = arrays(data.draw, shapes)
    arguments = as_sublists(subscripts, operands) if sublists else [subscripts, *operands]
    keywords = data.draw(st.sampled_from([{}, *({"optimize": how} for how in (False, True, "optimal"))]))
    expected = np.einsum(*arguments, order=order)
    if expected.dtype.kind not in "fc":  # these are NumPy's, where a path may add masks up as `or`
        expected = np.einsum(*arguments, order=order, **keywords)[()]
    with stc.options(**options):
        for _ in ("planned", "cached"):
            result = stc.einsum(*arguments, order=order, **keywords)
            assert_same(result if keywords.get("optimize") in (None, False) else result[()], expected)
    if order in "CF" and expected.flags[order]:
        assert result.flags[order]


@given(st.data(), expressions(), OPTIONS, st.none() | ANY_DTYPE, st.sampled_from(["safe", "same_kind", "no"]))
def test_einsum_with_out_dtype_and_casting(data, expression, options, dtype, casting):
    subscripts, shapes = expression
    operands = arrays(data.draw, shapes)
    plain = np.einsum(subscripts, *operands)
    out = array(data.draw, plain.shape, data.draw(st.just(plain.dtype) | ANY_DTYPE))
    keywords = {"dtype": dtype, "casting": casting}
    expected = out.copy()
    with stc.options(**options):
        try:
            np.einsum(subscripts, *operands, out=expected, **keywords)
        except TypeError:
            with pytest.raises(TypeError):
                stc.einsum(subscripts, *operands, out=out, **keywords)
        else:
            assert stc.einsum(subscripts, *operands, out=out, **keywords) is out
    assert_same(out, expected)


@given(st.data(), expressions(counts=[2]), OPTIONS)
def test_contract(data, expression, options):
    subscripts, shapes = expression
    a, b = arrays(data.draw, shapes, st.sampled_from(DTYPES))
    product = np.einsum(subscripts, a, b)
    factors = st.sampled_from([1, 0, -1, 2.0, 0.5, *([1j, 2 - 1j] if product.dtype.kind == "c" else [])])
    alpha, beta = data.draw(factors), data.draw(factors)
    out = array(data.draw, product.shape, product.dtype)
    expected = alpha * product + beta * out
    if beta == 0:
        out[...] = np.nan
    with stc.options(**options):
        assert stc.contract(subscripts, a, b, alpha=alpha, beta=beta, out=out) is out
    np.testing.assert_array_equal(out, expected)


@given(st.data(), expressions(counts=[2, 3, 4], plain=True), OPTIONS, st.sampled_from(DTYPES))
def test_opt_einsum_backend(data, expression, options, dtype):
    subscripts, shapes = expression
    operands = arrays(data.draw, shapes, st.just(dtype))
    with stc.options(**options):
        assert_same(oe.contract(subscripts, *operands, backend="stc"), oe.contract(subscripts, *operands))


@given(st.data(), OPTIONS)
def test_tensordot(data, options):
    summed, left, right = (labels[: data.draw(st.integers(0, 3))] for labels in ("pqr", "abc", "ijk"))
    sizes = lengths(data.draw, data.draw(st.permutations(summed + left + right)))
    terms = [data.draw(st.permutations(summed + free)) for free in (left, right)]
    a, b = arrays(data.draw, [tuple(sizes[label] for label in term) for term in terms])
    axes = [[term.index(label) - len(term) * data.draw(st.booleans()) for label in summed] for term in terms]
    with stc.options(**options):
        assert_same(stc.tensordot(a, b, axes), np.tensordot(a, b, axes))


@pytest.mark.parametrize(
    ("name", "signature"), [("matmul", "(m?,k),(k,n?)->(m?,n?)"), ("vecdot", "(k),(k)->()")]
)
@given(data=st.data(), options=OPTIONS)
def test_matmul_and_vecdot(name, signature, data, options):
    shapes = data.draw(mutually_broadcastable_shapes(signature=signature, max_dims=2, min_side=0, max_side=9))
    a, b = arrays(data.draw, shapes.input_shapes)
    with stc.options(**options):
        assert_same(getattr(stc, name)(a, b), getattr(np, name)(a, b))
