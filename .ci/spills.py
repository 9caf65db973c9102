"""Fails if the micro-kernel's loop over k moves a vector to or from the stack. Takes x86-64 binaries.

A compiler that does so gives right results a quarter slower, which no other check would notice.
"""

import re
import subprocess
import sys
from collections.abc import Iterator

KERNELS = re.compile(r"^\w+ <((?:packed|adjacent|scattered)_strips|lean_tiles|busy_tiles)\b.*>:$")
LEAST_FMAS = 48  # four steps of the smallest whole tile


def functions(binary: str) -> Iterator[tuple[str, list[tuple[int, str]]]]:
    """Each of those functions, as its instructions with their addresses."""
    listing = subprocess.check_output(["objdump", "-d", "--no-show-raw-insn", binary], text=True)
    for section in listing.split("\n\n"):
        if named := KERNELS.match(section.partition("\n")[0]):
            yield named[1], [(int(at, 16), op) for at, op in re.findall(r"(?m)^ *(\w+):\t(.*)$", section)]


def inner_loops(code: list[tuple[int, str]]) -> Iterator[list[str]]:
    """The loops that multiply, and hold no other that does."""
    jumps = [(int(to[1], 16), at) for at, op in code if (to := re.match(r"j\w+ +(\w+) <", op))]
    loops = {span: [op for at, op in code if span[0] <= at < span[1]] for span in jumps}
    loops = {span: body for span, body in loops.items() if count(body, "vfmadd")}
    for (start, end), body in loops.items():
        if sum(start <= first and last <= end for first, last in loops) == 1:
            yield body


def count(body: list[str], pattern: str) -> int:
    return sum(bool(re.match(pattern, op)) for op in body)


def check(binary: str) -> bool:
    spills = [
        (name, count(body, r"vmov[au]p[sd] (?=.*%[yz]mm).*\(%rsp\)"))
        for name, code in functions(binary)
        for body in inner_loops(code)
        # Only the descriptors' own steps broadcast integers.
        if 4 * count(body, r"vpbroadcast.*\(") >= count(body, "vfmadd") >= LEAST_FMAS
    ]
    faults = [f"{name} spills {moves}" for name, moves in spills if moves]
    print(f"{binary}: {len(spills)} loops", *faults, sep="\n  ")
    return bool(spills) and not faults


if __name__ == "__main__":
    results = [check(binary) for binary in sys.argv[1:]]
    sys.exit(not (results and all(results)))
