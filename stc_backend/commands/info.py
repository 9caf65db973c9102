"""`python -m stc info`: the kernel, caches and threads, and what the patch reaches."""

from importlib import import_module
from importlib.util import find_spec

from .. import native, settings
from ..integrations import patching
from ..native import machine
from ..native.tuning import cpu_name as cpu_name


def _reach() -> dict[str, str]:
    """For each installed client, the functions that the patch takes over in its version."""
    clients = [import_module(name) for name in patching.CLIENTS if find_spec(name)]
    with patching.patch():
        return {
            f"{client.__name__} {client.__version__}": ", ".join(
                title for title in patching.reached if title.startswith(f"{client.__name__}.")
            )
            or "left alone, as stc does not know this version"
            for client in clients
        }


def describe() -> str:
    now = settings.refreshed()
    found = machine.describe(now.kernel)
    lanes = found.kernel.vector_bytes // 8
    facts = {
        "cpu": cpu_name(),
        "kernel": f"{now.kernel}, {found.kernel.tile_vectors * lanes}x{found.kernel.tile_columns} in float64",
        "usable kernels": ", ".join(native.usable_kernels()),
        "caches": f"L1 {found.l1 >> 10} KiB, L2 {found.l2 >> 10} KiB, L3 {found.l3 >> 10} KiB",
        "threads": f"{now.threads} ({now.cpus} CPUs available)",
        "accuracy": now.accuracy,
        "NumPy's BLAS": f"{found.rates.blas_flops / 1e9:.0f} GFLOP/s a thread"
        if found.rates.blas_flops
        else "not known to be fast",
        "model": f"tuned, from {machine.tuning_file(now.kernel)}" if found.tuned else "default constants",
    }
    lines = [f"{name + ':':16}{value}" for name, value in facts.items()]
    return "\n".join(
        [*lines, "patch reaches:", *(f"  {name}: {titles}" for name, titles in _reach().items())]
    )
