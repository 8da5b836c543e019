"""The variables of cells.zarr and distances.zarr."""

from dcf.core.cells import Source
from dcf.schema.base import CELL, Declared

_SOURCE_FLAGS = {
    "flag_values": [int(source) for source in Source],
    "flag_meanings": " ".join(source.name.lower() for source in Source),
}

CELLS = {
    "estimate": Declared(CELL, "float32", "Mean outcome under the arm; NaN if there is none."),
    "lower": Declared(CELL, "float32", "Lower end of its interval; NaN for a fallback."),
    "upper": Declared(CELL, "float32", "Upper end of its interval; NaN for a fallback."),
    "neighbors": Declared(CELL, "int32", "Neighbours that were averaged."),
    "source": Declared(CELL, "int8", "What the estimate rests on.", _SOURCE_FLAGS),
}
MARGIN = {
    "margin": Declared(
        CELL,
        "float32",
        "What the arm adds, in quadrature, to an effect's half-width; auto and joint only.",
    )
}
GAP = Declared(("arm", "time"), "float64", "Bias that the population intervals allow for.")

DISTANCES = {
    "distance": Declared(
        ("arm", "unit", "other"), "float64", "Distance of two units; NaN if too little overlap."
    ),
}
