"""The `benches/chart` command: CPU per request beside nginx, as an SVG of bars."""

import argparse
import json
from html import escape
from pathlib import Path
from statistics import median, quantiles

from .results import Table
from .workloads.traffic import CASES, MEAN, ratio_of

WIDTH, LEFT, BARS, ROW, TOP = 760, 290, 400, 24, 64
PLAIN, SUMMARY, INK = "#6cb2f5", "#0b5cad", "#1f2328"


def main() -> int:
    parser = argparse.ArgumentParser(prog="benches/chart", description="Prints an SVG chart.")
    parser.add_argument("file", type=Path, help="from `benches/run traffic --json`")
    file = parser.parse_args().file
    try:
        table = Table(**json.loads(file.read_text())["workloads"]["traffic"][0])
        ratios = {title: table.samples[title][ratio_of("keygate")] for title in titles()}
    except (OSError, ValueError, KeyError) as error:
        parser.error(f"{file} is not the output of a whole `benches/run traffic --json`: {error}")
    print(draw(ratios))
    return 0


def titles() -> list[str]:
    plain = [case.title for case in CASES.values() if not case.tls]
    return [*plain, MEAN, *(case.title for case in CASES.values() if case.tls)]


def draw(ratios: dict[str, list[float]]) -> str:
    scale = BARS / max(1, *(spread(rounds)[1] for rounds in ratios.values()))
    title = "keygate's CPU time per request, as a multiple of nginx's"
    legend = "Shorter is better. Bars are medians, and lines reach from quartile to quartile."
    shapes = [text(16, 26, title, 'font-size="16" font-weight="bold"'), text(16, 46, legend)]
    for row, (name, rounds) in enumerate(ratios.items(), 1):
        shapes += bar(name, rounds, TOP + row * ROW, scale)
    bottom = TOP + len(ratios) * ROW + 8
    shapes.append(f'<path d="M{LEFT + scale:.1f} {TOP + 4}V{bottom}" stroke="#c2410c"/>')
    shapes.append(text(LEFT + scale, bottom + 16, "nginx", 'text-anchor="middle" fill="#c2410c"'))
    style = f'role="img" width="{WIDTH}" font-family="sans-serif" font-size="13" fill="{INK}"'
    return "\n".join(
        [
            f'<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 {WIDTH} {bottom + 28}" {style}>',
            f"<title>{escape(title)}</title>",
            # Its own background keeps it legible on a dark page.
            '<rect width="100%" height="100%" fill="#fff"/>',
            *shapes,
            "</svg>",
        ]
    )


def spread(rounds: list[float]) -> tuple[float, float]:
    cuts = quantiles(rounds, method="inclusive") if len(rounds) > 1 else rounds
    return cuts[0], cuts[-1]


def bar(name: str, rounds: list[float], y: int, scale: float) -> list[str]:
    fill, weight = (SUMMARY, "bold") if name == MEAN else (PLAIN, "normal")
    middle, (low, high) = median(rounds), spread(rounds)
    style = f'text-anchor="end" font-weight="{weight}"'
    return [
        text(LEFT - 8, y, name, style),
        f'<rect x="{LEFT}" y="{y - 13}" width="{middle * scale:.1f}" height="16" fill="{fill}"/>',
        f'<path d="M{LEFT + low * scale:.1f} {y - 5}H{LEFT + high * scale:.1f}" stroke="{INK}"/>',
        text(WIDTH - 16, y, f"{middle:.2f}", style),
    ]


def text(x: float, y: int, content: str, attributes: str = "") -> str:
    return f'<text x="{x:.0f}" y="{y}" {attributes}>{escape(content)}</text>'
