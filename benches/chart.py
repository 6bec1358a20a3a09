"""The chart in docs/performance.md."""

from collections.abc import Mapping
from pathlib import Path

SERIES = {"ours": ("pg_jwt_keys", "#336791"), "fast-jwt": ("fast-jwt", "#e69f00"), "jose": ("jose", "#999999")}
LEFT, WIDTH, BAR, GAP, TOP = 150, 480, 13, 12, 56


def draw(times: Mapping[str, Mapping[str, float]], path: Path) -> None:
    """Each group has a scale of its own, because an RSA signature takes a hundred times as long as an HMAC."""
    group = len(SERIES) * BAR + GAP
    width, height = LEFT + WIDTH + 70, TOP + len(times) * group
    parts = [
        f'<svg xmlns="http://www.w3.org/2000/svg" width="{width}" height="{height}" font-family="sans-serif" '
        'font-size="12">',
        f'<rect width="{width}" height="{height}" fill="white"/>',
        '<text x="10" y="20" font-weight="bold">Microseconds per token. Shorter is faster. '
        "Each group has its own scale.</text>",
    ]
    for column, (name, colour) in enumerate(SERIES.values()):
        parts.append(f'<rect x="{LEFT + 120 * column}" y="31" width="11" height="11" fill="{colour}"/>')
        parts.append(f'<text x="{LEFT + 120 * column + 16}" y="41">{name}</text>')
    for row, (work, of_each) in enumerate(times.items()):
        top, longest = TOP + row * group, max(of_each[key] for key in SERIES)
        parts.append(f'<text x="{LEFT - 10}" y="{top + 23}" text-anchor="end">{work}</text>')
        for place, (key, (_, colour)) in enumerate(SERIES.items()):
            y, length = top + place * BAR, round(WIDTH * of_each[key] / longest)
            parts.append(f'<rect x="{LEFT}" y="{y}" width="{length}" height="{BAR - 1}" fill="{colour}"/>')
            parts.append(f'<text x="{LEFT + length + 5}" y="{y + 10}" font-size="11">{of_each[key]:.0f}</text>')
    path.write_text("\n".join([*parts, "</svg>\n"]))
