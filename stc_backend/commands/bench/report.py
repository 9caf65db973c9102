"""Output: a table that grows row by row, a progress line under it, and CSV files."""

import csv
import shutil
import sys
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

Row = dict[str, Any]


class Table:
    """One numbered line for each case. The first column is on the left, the last is free text."""

    def __init__(self, columns: Sequence[str], names: Sequence[str]) -> None:
        self._names, self._done = names, 0
        self._widths = [max(len(column), 7) for column in columns[1:-1]]
        self._name_width = max(map(len, [columns[0], *names]))
        self._print("", columns[0], columns[1:])

    def status(self, text: str) -> None:
        """Say on a terminal what runs now. In a log the numbered lines show the progress."""
        if sys.stderr.isatty():
            line = f"{self._count()} {self._names[self._done]}: {text}" if text else ""
            width = shutil.get_terminal_size().columns - 1
            print(f"\r{line[:width]}\033[K", end="", file=sys.stderr, flush=True)

    def add(self, cells: Sequence[str]) -> None:
        self.status("")
        self._print(self._count(), self._names[self._done], cells)
        self._done += 1

    def _count(self) -> str:
        return f"{self._done + 1}/{len(self._names)}"

    def _print(self, count: str, name: str, cells: Sequence[str]) -> None:
        numbers = (cell.rjust(width) for cell, width in zip(cells[:-1], self._widths, strict=True))
        line = f"{count:>5} {name:{self._name_width}} {' '.join(numbers)}  {cells[-1]}"
        print(line.rstrip(), flush=True)


def lead_over_best(rows: Iterable[Row]) -> float:
    """stc's lead over the fastest of one case's rows, as measured or as read from CSV."""
    return float(min(rows, key=lambda row: float(row["seconds"]))["stc_lead"])


def write_csv(path: Path, rows: Sequence[Row]) -> None:
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.DictWriter(file, list(rows[0]), lineterminator="\n")
        writer.writeheader()
        for row in rows:
            writer.writerow({key: f"{v:.5g}" if isinstance(v, float) else v for key, v in row.items()})


def read_csv(paths: Iterable[Path]) -> list[Row]:
    return [row for path in paths for row in csv.DictReader(path.read_text(encoding="utf-8").splitlines())]
