"""How a long table is read."""

import codecs
import re
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, field_validator, model_validator

from dcf.options.base import Label, Listed
from dcf.options.roles import TIME, RoleOptions

PROPENSITY_OPTIONS = ("propensity", "propensity_of", "propensity_arm")

_SEPARATOR_NAMES = {
    "comma": ",",
    "semicolon": ";",
    "tab": "\t",
    "\\t": "\t",
    "bar": "|",
    "space": " ",
}
_BIN_UNITS = {
    "": "",
    **dict.fromkeys(("s", "sec", "second"), "s"),
    **dict.fromkeys(("min", "minute"), "m"),
    **dict.fromkeys(("h", "H", "hour"), "h"),
    **dict.fromkeys(("D", "d", "day"), "D"),
    **dict.fromkeys(("W", "w", "week"), "W"),
    **dict.fromkeys(("M", "MS", "month"), "M"),
    **dict.fromkeys(("Y", "y", "year"), "Y"),
}


def split_bin(text: str) -> tuple[int, str]:
    """A bin's width as a count and a NumPy time unit, which is empty for plain numbers."""
    match = re.fullmatch(r"([1-9]\d{0,8})? ?([A-Za-z]*)", text.strip())
    unit = re.sub(r"(?<=[a-z]{3})s$", "", match[2]) if match and match[0] else None
    if not match or unit not in _BIN_UNITS:
        raise ValueError("write a whole number, with s, min, h, D, W, M or Y for dates, as in 1D")
    return int(match[1] or 1), _BIN_UNITS[unit]


def _join_commas(value: Any) -> str:
    return ",".join(map(str, value)) if isinstance(value, list | tuple) else str(value)


class TableOptions(RoleOptions):
    """Reading a table"""

    unit: Annotated[str, BeforeValidator(_join_commas)] = Field(
        "unit", description="Column that names the unit, or several that do so together."
    )
    time: Annotated[str, BeforeValidator(_join_commas)] = Field(
        "time", description="Column that holds the time, or several, coarsest first: day,slot."
    )
    treatment: Label = Field("treatment", description="Column that holds the arm given.")
    outcome: Label = Field("outcome", description="Column that holds the outcome.")
    available: str | None = Field(
        None,
        description="Column that says whether the unit could be treated; "
        "by default one named available, and '' for none.",
    )
    propensity: Label | None = Field(
        None,
        description="Column that holds the assignment probability, or one number for all rows; "
        "by default one named propensity, and '' for none.",
    )
    propensity_of: Literal["given", "arm1"] | None = Field(
        None, description="Whether that probability is of the arm that was given or of arm 1."
    )
    propensity_arm: Label = Field(
        "1", description="The arm that arm1 stands for, when arms have other names."
    )
    context: str | None = Field(
        None,
        description="Column that holds a categorical context; "
        "by default one named context, and '' for none.",
    )

    duplicates: Literal["error", "first", "last", "mean"] = Field(
        "error", description="What to do with rows that repeat a unit and time."
    )
    skip_unlabelled: bool = Field(
        False, description="Leave out rows that hold data but no unit or no time."
    )
    min_available: int = Field(
        0, ge=0, description="Drop units that have an arm at fewer times than this."
    )
    merge_case: bool = Field(
        False, description="Join arms, or contexts, whose names differ only by case or spaces."
    )
    missing: Annotated[tuple[Label, ...], Listed] = Field(
        (), description="More values that mean missing, such as -999."
    )
    transform: Literal["log1p", "log"] | None = Field(
        None, description="Analyse log(1 + y), or log(y + c), in place of the outcome y."
    )
    log_offset: float = Field(0.0, allow_inf_nan=False, description="The c in log(y + c).")

    time_order: Annotated[tuple[Label, ...], Listed] = Field(
        (), description="Text times from first to last, such as K,1,2,3."
    )
    time_bin: Label | None = Field(
        None, description="Round times down to bins of this width, such as 1D, 6h or 7."
    )
    time_since_start: bool = Field(False, description="Count time from each unit's first row.")
    time_zone: str | None = Field(
        None, description="Zone whose clock zoned timestamps are read on; UTC by default."
    )
    date_order: Literal["dmy", "mdy", "ymd"] | None = Field(
        None, description="Order of day, month and year in dates such as 01/02/2024."
    )
    date_format: str | None = Field(
        None,
        description="How times are spelled: a strptime format (%q is the quarter), "
        "epoch-s or epoch-ms.",
    )

    separator: str | None = Field(
        None, description="Field separator of a text file: one character, or tab; else detected."
    )
    decimal: Literal["point", "comma"] | None = Field(
        None, description="Decimal mark of numbers written as text; else detected."
    )
    encoding: str | None = Field(
        None, description="Encoding of a text file, such as cp1250; else detected."
    )
    sheet: Label | None = Field(
        None,
        description="Sheet of a workbook, or data frame of an R file; by default the one "
        "that has the columns.",
    )

    @field_validator("decimal", mode="before")
    @classmethod
    def _name_the_mark(cls, mark: Any) -> Any:
        return {".": "point", ",": "comma"}.get(str(mark), mark)

    @field_validator("separator")
    @classmethod
    def _one_character(cls, text: str | None) -> str | None:
        text = text and _SEPARATOR_NAMES.get(text, text)
        if text is not None and (len(text) != 1 or not text.isascii() or text in '"\r\n\0'):
            raise ValueError("it must be one character, or comma, semicolon, tab, bar or space")
        return text

    @field_validator("encoding")
    @classmethod
    def _known_encoding(cls, name: str | None) -> str | None:
        if name is None:
            return None
        try:
            "a".encode(name)
        except (LookupError, UnicodeError):
            raise ValueError("it must name an encoding, such as utf-8 or cp1252") from None
        return codecs.lookup(name).name

    @field_validator("time_bin")
    @classmethod
    def _readable_bin(cls, text: str | None) -> str | None:
        if text is not None:
            split_bin(text)
        return text

    @field_validator("time_zone")
    @classmethod
    def _known_zone(cls, name: str | None) -> str | None:
        from zoneinfo import ZoneInfo

        try:
            return name if name is None else ZoneInfo(name).key
        except (KeyError, ValueError, OSError):
            raise ValueError("it must name a zone, such as Europe/Paris") from None

    @field_validator("time_order")
    @classmethod
    def _each_time_once(cls, order: tuple[str, ...]) -> tuple[str, ...]:
        if len(set(order)) < len(order):
            raise ValueError("it must name each time once")
        return order

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.log_offset and self.transform != "log":
            raise ValueError("--log-offset needs --transform log.")
        if self.propensity_arm != "1" and self.propensity_of != "arm1":
            raise ValueError("--propensity-arm needs --propensity-of arm1.")
        return self

    @property
    def fixed_propensity(self) -> float | None:
        """--propensity as a number, such as 0.6 or 1/3. Any other text names a column."""
        match = re.fullmatch(r"(0?[.,]\d+(?:e-\d+)?)|(\d+)/([1-9]\d*)", self.propensity or "")
        if not match:
            return None
        number = float(match[1].replace(",", ".")) if match[1] else int(match[2]) / int(match[3])
        return number if 0 < number < 1 else None

    def for_analysis(self, control: str | None) -> "TableOptions":
        """These options without what an analysis needs no trial for, so that trials are shared.

        A bare number is the probability of the arm that is not the `control`, so that joins them.
        """
        given = {name: getattr(self, name) for name in self.model_fields_set}
        for name in RoleOptions.model_fields.keys() & given.keys():
            if given[name] == (TIME,):
                del given[name]
        if control and not self.propensity_of and self.fixed_propensity not in (None, 0.5):
            return ControlledOptions(**{**given, "control": control})
        return TableOptions(**given)


class ControlledOptions(TableOptions):
    control: Label
