"""Figures: one sample a round, shown as medians with their spread."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field
from operator import truediv
from statistics import median, quantiles

MIB = 2**20
QUARTILES_FROM = 7
CPU, USER, SYSTEM = "CPU µs/request", "user µs/request", "system µs/request"


@dataclass
class Table:
    title: str
    # The column that ratios are taken to.
    baseline: str | None = None
    # By column, then by figure.
    samples: dict[str, dict[str, list[float]]] = field(default_factory=dict)
    # Prints the columns as rows, for when there are many.
    sideways: bool = False

    def add(self, column: str, figures: dict[str, float]) -> None:
        for figure, value in figures.items():
            self.samples.setdefault(column, {}).setdefault(figure, []).append(value)

    def markdown(self) -> str:
        figures = dict.fromkeys(figure for column in self.samples.values() for figure in column)
        rows = [["", *self.samples]]
        rows += [
            [figure, *(self.cell(name, figure) for name in self.samples)] for figure in figures
        ]
        if self.sideways:
            rows = [list(column) for column in zip(*rows, strict=True)]
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        rows.insert(1, ["-" * width for width in widths])
        lines = ["| " + " | ".join(map(str.ljust, row, widths)) + " |" for row in rows]
        return "\n".join([f"### {self.title}", "", *lines, ""])

    def cell(self, column: str, figure: str) -> str:
        samples = self.samples[column].get(figure)
        if not samples:
            return ""
        middle = median(samples)
        text = number(middle)
        if len(samples) >= QUARTILES_FROM and max(samples) > min(samples):
            low, _, high = quantiles(samples)
            text += f" [{number(low)}, {number(high)}]"
        elif middle and max(samples) > min(samples):
            text += f" ±{(max(samples) - min(samples)) / 2 / abs(middle):.0%}"
        base = self.samples.get(self.baseline or "", {}).get(figure)
        if base and median(base) > 0 and column != self.baseline:
            # Within a round the machine's speed is much the same.
            are_paired = len(base) == len(samples) and all(base)
            ratio = median(map(truediv, samples, base)) if are_paired else middle / median(base)
            text += f" ({ratio:.2f}×)"
        return text


def number(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"


def percentile(samples: Iterable[float], rank: int) -> float:
    ordered = sorted(samples)
    return ordered[math.ceil(len(ordered) * rank / 100) - 1]
