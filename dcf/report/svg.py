"""A chart laid out in pixels, for the page's template to write as SVG."""

import base64
import itertools
import struct
import zlib
from collections.abc import Callable
from typing import Any

import numpy as np

from dcf.report.chart import BLANK, OPACITY, Axis, Chart, Image, Mark, round_ticks
from dcf.results.text import number

_WIDTH, _HEIGHT, _ROW = 400, 230, 36
"""Narrow enough that a phone shows a whole chart with its text at a size to read."""
_LETTER = 7.6
"""Pixels, about, of a character in a tick label."""
Scale = Callable[[Any], Any]


def _points(x: np.ndarray, y: np.ndarray) -> list[str]:
    return [f"{a:.1f} {b:.1f}" for a, b in zip(x.tolist(), y.tolist(), strict=True)]


def _path(mark: Mark, across: Scale, up: Scale) -> str:
    known = np.flatnonzero(~np.isnan(mark.y))
    x = across(mark.x[known])
    tops = _points(x, up(mark.y[known]))
    if mark.kind in ("dots", "specks"):
        return "".join(f"M{point}h0" for point in tops)
    bottoms = _points(x, up(mark.base[known])) if mark.is_filled else []
    cuts = [0, *(np.flatnonzero(np.diff(known) > 1) + 1).tolist(), len(known)]
    runs = (slice(start, stop) for start, stop in itertools.pairwise(cuts))
    return "".join("M" + " ".join(tops[run] + bottoms[run][::-1]) for run in runs)


def _png(image: Image) -> str:
    """The image as a data URL, in 255 shades and a colour for NaN."""
    stops = np.array([list(bytes.fromhex(colour[1:])) for colour in image.colours])
    ramp = [np.interp(np.linspace(0, len(stops) - 1, 255), range(len(stops)), c) for c in stops.T]
    palette = np.array(ramp).T.round().astype(np.uint8).tobytes() + bytes.fromhex(BLANK[1:])
    shades = (254 * (image.values[::-1] - image.low) / (image.high - image.low)).clip(0, 254)
    pixels = np.nan_to_num(shades.round(), nan=255).astype(np.uint8)
    chunks = (
        b"IHDR" + struct.pack(">2I5B", *pixels.shape[::-1], 8, 3, 0, 0, 0),
        b"PLTE" + palette,
        # Each row starts with the number of its filter: none.
        b"IDAT" + zlib.compress(np.pad(pixels, ((0, 0), (1, 0))).tobytes()),
        b"IEND",
    )
    body = b"".join(struct.pack(f">I{len(c)}sI", len(c) - 4, c, zlib.crc32(c)) for c in chunks)
    return "data:image/png;base64," + base64.b64encode(b"\x89PNG\r\n\x1a\n" + body).decode()


def _ticks(axis: Axis, low: float, high: float, most: int) -> dict[float, str]:
    if axis.names is None:
        return {x: n.replace(",", axis.thousands) for x, n in round_ticks(low, high, most).items()}
    return {place: name for place, name in axis.names.items() if low <= place <= high}


def layout(chart: Chart, with_legend: bool) -> dict[str, Any]:
    """The values that the `chart` macro of the template takes."""
    width, height = _WIDTH, 50 + _ROW * chart.rows if chart.rows else _HEIGHT
    (x0, x1), (y0, y1) = chart.limits()
    x_ticks, y_ticks = _ticks(chart.x, x0, x1, 5), _ticks(chart.y, y0, y1, 6)
    if max(map(len, x_ticks.values()), default=0) * _LETTER * len(x_ticks) > 0.7 * width:
        x_ticks = dict([*x_ticks.items()][:: -(-len(x_ticks) // 3)])
    # A forest plot's names stand above their rows, where they have the whole width.
    left = 4 if chart.rows else 28 + round(_LETTER * max(map(len, y_ticks.values()), default=0))
    right, top, bottom = width - 4, 8, height - 42

    def across(x: Any) -> Any:
        return left + (x - x0) / (x1 - x0) * (right - left)

    def up(y: Any) -> Any:
        return bottom - (np.clip(y, y0, y1) - y0) / (y1 - y0) * (bottom - top)

    def label_place(x: float, name: str) -> float:
        half = _LETTER * len(name) / 2
        return round(min(max(across(x), half), width - half), 1)

    legend = [(mark.colour, mark.label) for mark in chart.drawn if mark.label]
    image = chart.image and {
        "url": _png(chart.image),
        "colours": ", ".join(chart.image.colours),
        "ends": [
            number(e, chart.image.high - chart.image.low)
            for e in (chart.image.low, chart.image.high)
        ],
        "label": chart.image.label,
    }
    return {
        "title": chart.title,
        "caption": chart.caption,
        "forest": bool(chart.rows),
        "size": (width, height),
        "box": (left, top, right, bottom),
        "labels": (chart.x.label, chart.y.label),
        "x_ticks": [(round(across(x), 1), label_place(x, n), n) for x, n in x_ticks.items()],
        "y_ticks": [(round(float(up(y)), 1), name) for y, name in y_ticks.items()],
        "paths": [
            (mark.kind, mark.colour, OPACITY.get(mark.kind), _path(mark, across, up))
            for mark in chart.drawn
        ],
        "legend": legend if with_legend else [],
        "image": image,
    }
