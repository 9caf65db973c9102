"""What a matrix product would cost in BLAS, so that the patch takes only those that stc is faster at."""

from numpy import ndarray

from ..native import machine
from ..settings import usable_threads
from .plan import Plan

# Fitted to OpenBLAS 0.3 on Zen 2, over 400 square, thin and batched products.
TRAFFIC = 0.75  # of a pass over memory, to pack the operands and write the result
FAR_TRAFFIC = 0.95  # more, for arrays beyond L3
UNHIDDEN_TRAFFIC = 0.7  # of that again, where stc has enough arithmetic to prefetch behind, and BLAS does not
HIDES_FROM = 24  # rows and columns
THREADS_FROM = 2**18  # multiplications in one product, up to which it stays on one thread
CALL_SECONDS = 0.1e-6  # for each product of a batch
PYSCF_SHARE = 0.7  # of that speed: PySCF's wheel has an old OpenBLAS, with threads of its own around it

WORTH_ASKING_SECONDS = 100e-6  # a shorter product would not repay the way here
CLEAR_GAIN = 0.95  # the model is least sure of short and thin products, so those must come in under this


def _is_for_blas(matrices: ndarray) -> bool:
    return matrices.ndim < 2 or matrices.itemsize in matrices.strides[-2:]


def is_slower(plan: Plan, a: ndarray, b: ndarray, share: float = 1) -> bool:
    """Whether BLAS, at this share of its usual speed, would take longer than the plan of `a` times `b`."""
    described, now = plan.described, plan.settings
    choice = described.nodes[described.node_count - 1 - described.is_buffered].choices
    batch, m, n, k = choice.sizes
    ours = described.seconds
    if not (_is_for_blas(a) and _is_for_blas(b)):
        return True  # NumPy would copy it first, or loop over it
    only_streams = min(m, n) == 1 and m * n * k > 256
    found = machine.describe(now.kernel)
    rates = found.rates
    if ours < WORTH_ASKING_SECONDS or only_streams or choice.blas or not rates.blas_flops:
        return False
    itemsize, threads = max(a.itemsize, b.itemsize), usable_threads(now) if m * n * k > THREADS_FROM else 1
    parts = 2 if "c" in (a.dtype.kind, b.dtype.kind) else 1
    flops = 2 * m * n * k * parts * itemsize / 8  # in float64 operations
    size = (m * k + k * n + m * n) * itemsize
    far = FAR_TRAFFIC * (1 + UNHIDDEN_TRAFFIC * (min(m, n) >= HIDES_FROM and batch * size > found.l3))
    moved = size * (TRAFFIC + far * min(1, batch * size / found.l3))
    theirs = (
        batch * (CALL_SECONDS + (flops / rates.blas_flops + moved / rates.memory_bytes) / threads) / share
    )
    return ours < theirs * (1 if ours > 1e-3 and min(m, n, k) >= 32 else CLEAR_GAIN)
