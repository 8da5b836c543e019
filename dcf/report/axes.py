"""A chart drawn on matplotlib axes."""

from typing import Any

from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap

from dcf.report.chart import BLANK, GREY, OPACITY, Chart, Image

_STYLES: dict[str, dict[str, Any]] = {
    "line": {"linewidth": 1.3},
    "dashes": {"linewidth": 1, "linestyle": "--"},
    "dots": {"linestyle": "", "marker": "o", "markersize": 4},
    "specks": {"linestyle": "", "marker": "s", "markersize": 2},
}
_CROWDED = 48
"""Characters in all the names along the x axis, past which they are slanted."""


def _plain(text: str) -> str:
    """Between two dollar signs matplotlib would typeset a formula."""
    return text.replace("$", r"\$")


def _show_image(image: Image, ax: Axes) -> None:
    colours = LinearSegmentedColormap.from_list("dcf", list(image.colours)).with_extremes(bad=BLANK)
    settings: dict[str, Any] = {"aspect": "auto", "origin": "lower", "interpolation": "nearest"}
    shown = ax.imshow(image.values, colours, vmin=image.low, vmax=image.high, **settings)
    ax.figure.colorbar(shown, ax=ax, label=_plain(image.label))


def draw(chart: Chart, ax: Axes | None) -> Axes:
    if ax is None:
        from matplotlib import pyplot

        _, ax = pyplot.subplots(figsize=(7, 3.5), layout="constrained")
    ax.set(title=_plain(chart.title), xlabel=_plain(chart.x.label), ylabel=_plain(chart.y.label))
    if chart.is_empty:
        ax.text(0.5, 0.5, "Nothing to show", color=GREY, ha="center", transform=ax.transAxes)
        return ax
    for mark in chart.drawn:
        style: dict[str, Any] = {"color": mark.colour, "label": _plain(mark.label) or None}
        if mark.is_filled:
            ax.fill_between(mark.x, mark.base, mark.y, alpha=OPACITY[mark.kind], lw=0, **style)
        else:
            ax.plot(mark.x, mark.y, **_STYLES[mark.kind], **style)
    if chart.image is not None:
        _show_image(chart.image, ax)
    for axis, drawn in ((chart.x, ax.xaxis), (chart.y, ax.yaxis)):
        if axis.names is not None:
            drawn.set_ticks(list(axis.names), [_plain(name) for name in axis.names.values()])
    if sum(map(len, (chart.x.names or {}).values())) > _CROWDED:
        for label in ax.get_xticklabels():
            label.set(rotation=30, ha="right")
    ax.set(**dict(zip(("xlim", "ylim"), chart.limits(), strict=True)))
    if any(mark.label for mark in chart.drawn):
        ax.legend()
    return ax
