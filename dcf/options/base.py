"""What every group of options shares: strict parsing with messages fit for a user."""

from collections.abc import Mapping
from typing import Annotated, Any, Self

from pydantic import BaseModel, BeforeValidator, ConfigDict, ValidationError

from dcf.core.errors import InputError, nearest


def _split_commas(value: Any) -> Any:
    """Let one text stand for a list, as it must on the command line."""
    if isinstance(value, str):
        return tuple(part.strip() for part in value.split(","))
    return value if hasattr(value, "__iter__") else (value,)


Listed = BeforeValidator(_split_commas)

Label = Annotated[str, BeforeValidator(str)]
"""An arm, unit or time as the user writes it; numbers are accepted and kept as text."""


def flag(name: str) -> str:
    """The command-line spelling of an option."""
    return "--" + name.replace("_", "-")


class Options(BaseModel):
    """A group of options. Each field is also a flag, a TOML key and a row of the reference page."""

    model_config = ConfigDict(extra="forbid", frozen=True, defer_build=True)

    @classmethod
    def parse(cls, values: Mapping[str, Any]) -> Self:
        """Validate `values`, where None means the default; raise InputError on the first fault."""
        for name in values:
            if name not in cls.model_fields:
                raise InputError(f"There is no option {name!r}.{nearest(name, cls.model_fields)}")
        try:
            return cls(**{name: value for name, value in values.items() if value is not None})
        except ValidationError as error:
            fault = error.errors()[0]
            reason = fault["msg"].removeprefix("Value error, ").replace("Input should", "it must")
            if not fault["loc"]:
                raise InputError(reason) from None
            option = flag(str(fault["loc"][0]))
            raise InputError(f"{option} cannot be {fault['input']!r}: {reason}.") from None

    def changed(self) -> dict[str, Any]:
        """The options that differ from their defaults, in a form that JSON can hold."""
        # Pydantic's exclude_defaults keeps a field that has a serializer of its own.
        fields = type(self).model_fields
        same = {name for name, field in fields.items() if getattr(self, name) == field.default}
        return self.model_dump(mode="json", exclude=same, exclude_defaults=True)
