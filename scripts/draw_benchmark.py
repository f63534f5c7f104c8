#!/usr/bin/env python3
"""Draws docs/internals/benchmark.svg from the CPU figures in benchmark.md beside it."""

import math
from pathlib import Path

FOLDER = Path(__file__).resolve().parent.parent / "docs" / "internals"
WORKLOADS = ["Small request", "200 KB request", "200-event burst"]
# Maps the heading of each proxy's column to its label and colour in the chart.
CONTENDERS = {
    "gateway": ("llm-gateway", "#3b5bdb"),
    "Portkey": ("Portkey", "#adb5bd"),
    "LiteLLM": ("LiteLLM", "#adb5bd"),
}
# In pixels. DECADE is the width of a factor of ten on the log scale.
WIDTH, LEFT, TOP, ROW, DECADE = 760, 220, 60, 22, 115
MIN_RATIO = 0.3


def read_ratios(page: str) -> dict[tuple[str, str], float]:
    """Reads each proxy's CPU as a multiple of nginx's, keyed by workload and column heading."""
    found, columns = {}, ["", ""]
    for line in page.splitlines():
        cells = [cell.strip() for cell in line.split("|")[1:-1]]
        if cells[:2] == ["Workload", "Measure"]:
            columns = cells[2:4]
        elif cells[1:2] == ["CPU per request"] and columns[0] == "nginx":
            found[cells[0], columns[1]] = float(cells[4].split()[0])
    return found


def x_for(ratio: float) -> int:
    return LEFT + round(DECADE * math.log10(ratio / MIN_RATIO))


def text(x: int, y: int, content: str, attributes: str = "") -> str:
    return f'<text x="{x}" y="{y}" {attributes}>{content}</text>'


def draw(figures: dict[tuple[str, str], float]) -> str:
    height = TOP + ROW * len(WORKLOADS) * (len(CONTENDERS) + 1)
    shapes = [
        f'<rect width="{WIDTH}" height="{height}" rx="8" fill="#fff"/>',
        text(16, 24, "CPU per request, as a multiple of nginx's (log scale)", 'font-weight="600"'),
    ]
    for tick in (1, 10, 100, 1000):
        shapes.append(f'<path d="M{x_for(tick)} {TOP - 6}V{height - 16}" stroke="#dee2e6"/>')
        label = "nginx" if tick == 1 else str(tick)
        shapes.append(text(x_for(tick), TOP - 12, label, 'text-anchor="middle" fill="#5c636a"'))
    y = TOP
    for workload in WORKLOADS:
        shapes.append(text(16, y + 13, workload))
        for contender, (label, colour) in CONTENDERS.items():
            ratio = figures[workload, contender]
            size = f'width="{x_for(ratio) - LEFT}" height="16"'
            shapes.append(text(LEFT - 8, y + 13, label, 'text-anchor="end"'))
            shapes.append(f'<rect x="{LEFT}" y="{y}" {size} fill="{colour}"/>')
            figure = f"{ratio:.2f}" if ratio < 10 else f"{ratio:.0f}"
            shapes.append(text(x_for(max(ratio, 1)) + 6, y + 13, figure))
            y += ROW
        y += ROW
    style = 'font-family="sans-serif" font-size="13" fill="#212529"'
    frame = f'xmlns="http://www.w3.org/2000/svg" width="{WIDTH}" height="{height}" {style}'
    return "\n".join([f"<svg {frame}>", *shapes, "</svg>\n"])


if __name__ == "__main__":
    page = (FOLDER / "benchmark.md").read_text(encoding="utf-8")
    (FOLDER / "benchmark.svg").write_text(draw(read_ratios(page)), encoding="utf-8")
