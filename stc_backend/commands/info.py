"""`python -m stc info`: the kernel, caches and threads."""

from .. import native, settings
from ..native import machine
from ..native.tuning import cpu_name as cpu_name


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
        "model": f"tuned, from {machine.tuning_file(now.kernel)}" if found.tuned else "default constants",
    }
    return "\n".join(f"{name + ':':16}{value}" for name, value in facts.items())
