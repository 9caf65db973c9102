"""Lists the C sources and describes the extension to cffi.

`python csrc/build.py FOLDER MACHINE` prints the compiler's arguments for a build without Python.
"""

import os
import platform
import re
import sys
import sysconfig
from pathlib import Path
from typing import Any

CSRC = Path(os.path.relpath(Path(__file__).parent))

# Best first. Each names a descriptor in kernels/.
INSTRUCTION_SETS = {"x86_64": ["avx512", "avx2"], "aarch64": ["neon"], "arm64": ["neon"]}
TYPES = ["STC_FLOAT32", "STC_FLOAT64", "STC_COMPLEX64", "STC_COMPLEX128"]
FLAGS = ["-std=gnu11", "-O3", "-ffp-contract=fast", "-fno-strict-aliasing", "-pthread"]
# A Gram product is symmetric only if every loop fuses the same terms. clang has no such parameter.
FLAGS += ["--param=avoid-fma-max-bits=0", "-Wno-unused-command-line-argument"]
FLAGS += ["-Wall", "-Wextra", "-Wno-unused-parameter", "-Wno-missing-field-initializers"]
LAYERS = ["run", "plan", "engine", "system"]  # python/ joins them in the extension


def write_if_changed(path: Path, text: str) -> None:
    if not path.exists() or path.read_text() != text:
        path.write_text(text)


def kernel_names(folder: Path, descriptor: str) -> list[str]:
    """Writes a file that builds kernel.c for each type. Paired kernels are real, and most sets have none."""
    paired = descriptor.endswith("_paired")
    types = TYPES[:2] * (CSRC / "kernels" / f"{descriptor}.h").exists() if paired else TYPES
    names = [f"{name.lower()}_{descriptor}" for name in types]
    for number, name in enumerate(names):
        macros = {"DESCRIPTOR": f'"{descriptor}.h"', "TYPE": number, "KERNEL": name, "PAIRED": int(paired)}
        defines = "".join(f"#define {macro} {value}\n" for macro, value in macros.items())
        write_if_changed(folder / f"{name}.c", defines + '#include "kernels/kernel.c"\n')
    return names


def sources(folder: Path, machine: str) -> list[str]:
    """All C files, after writing those of the kernels and their tables."""
    folder.mkdir(parents=True, exist_ok=True)
    files = [file for layer in LAYERS for file in sorted(CSRC.glob(f"{layer}/*.c"))]
    declarations, tables = "", ""
    for table, suffix in ("KERNELS", ""), ("PAIRED_KERNELS", "_paired"):
        rows = ""
        for isa in [*INSTRUCTION_SETS.get(machine, []), "portable"]:
            names = kernel_names(folder, isa + suffix)
            files += [folder / f"{name}.c" for name in names]
            declarations += "".join(f"extern const stc_kernel {name};\n" for name in names)
            rows += f"    {{{', '.join(f'&{name}' for name in names) or 0}}},\n"
        tables += f"static const stc_kernel *const {table}[][4] = {{\n{rows}}};\n"
    write_if_changed(folder / "kernel_table.h", declarations + tables)
    return [str(file) for file in files]


def extension() -> Any:
    import numpy
    from cffi import FFI

    target = os.environ.get("ARCHFLAGS", "").split()[-1:] or [sysconfig.get_platform().split("-")[-1]]
    machine = target[0] if target[0] in INSTRUCTION_SETS else platform.machine()
    folder = Path("build", "kernels")
    free_threaded = sysconfig.get_config_var("Py_GIL_DISABLED")
    ffi = FFI()
    for header in "stc.h", "python/module.h":
        ffi.cdef(re.sub(r"(?m)^#.*", "", (CSRC / header).read_text()))
    # A top-level module, so that Python started in a checkout still finds the installed one.
    ffi.set_source(
        "_stc_native",
        '#include "python/module.h"',
        sources=[*sources(folder, machine), *map(str, sorted(CSRC.glob("python/*.c")))],
        depends=[str(file) for file in sorted(CSRC.rglob("*.[ch]"))],
        include_dirs=[str(CSRC), str(folder), numpy.get_include()],
        define_macros=[] if free_threaded else [("Py_LIMITED_API", "0x030B0000")],
        # On free-threaded Python cffi defines this twice, which is a warning.
        extra_compile_args=[*FLAGS, "-g0", "-U_CFFI_NO_LIMITED_API"],
        extra_link_args=["-pthread"],
        libraries=["m", "dl"] if sys.platform == "linux" else [],
    )
    return ffi


if __name__ == "__main__":
    print(*FLAGS, f"-I{CSRC}", f"-I{sys.argv[1]}", *sources(Path(sys.argv[1]), sys.argv[2]))
