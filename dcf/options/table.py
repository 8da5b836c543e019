"""How a long table is read."""

from pydantic import Field

from dcf.options.base import Options


class TableOptions(Options):
    """Reading a table"""

    unit: str = Field("unit", description="Column that names the unit.")
    time: str = Field("time", description="Column that holds the time.")
    treatment: str = Field("treatment", description="Column that holds the arm given.")
    outcome: str = Field("outcome", description="Column that holds the outcome.")
