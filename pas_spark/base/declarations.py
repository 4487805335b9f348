"""What is said of a setting when it is declared."""

from __future__ import annotations

from copy import copy
from dataclasses import dataclass, field
from enum import Enum
from typing import Any

from pas_spark.base.converters import Converter, OneOf


class Need(Enum):
    """What a run must have for a setting to have any effect. Each value begins the warning for a run that lacks it."""

    MODEL = "There is no model"
    ENDPOINT = "There is no endpoint"
    TIME = "There is no time"
    SHEET = "There is no sheet of labels"
    FILE = "No input is a file"
    TEXT_FILE = "No input is a text file"
    DELIMITED_FILE = "No input is a CSV file"
    TYPED_TABLE = "No input is a CSV file or a workbook"
    WORKBOOK = "No input is a workbook"
    SPARK = "This run uses the local engine"
    FREE_CHOICE_OF_ENGINE = "A Spark DataFrame is always read on Spark"
    RANDOM_DRAW = "This run draws nothing at random"
    OUTPUT = "There is no output"
    ANY_OUTPUT = "Nothing is written"
    ROLLUP = "There is no rollup_output, and nothing asks for changes"
    COMPARISON = "There is no compare_output"
    COMPARISON_OR_RANKING = "There is no compare_output, rank_output or strengths_output"
    EXCEEDANCE = "There is no above_output"


@dataclass(frozen=True)
class Declaration:
    group: str  # decides which commands take it, and where the help lists it
    convert: Converter
    default: Any
    description: str
    needs: Need | None = None
    accepts: str | None = None  # the keyword's type in Python, where the converter does not tell it

    @property
    def takes_several(self) -> bool:
        return isinstance(self.default, list | dict)

    @property
    def default_text(self) -> str:
        """The default as it would be typed after a flag. Empty if there is none to speak of."""
        values = self.default if self.takes_several else [self.default]
        return " ".join(str(value).lower() for value in values if value is not None and value is not False)

    def meaning(self, quote: str = "") -> str:
        """The description, with the choices if there are any."""
        if not isinstance(self.convert, OneOf):
            return self.description
        return f"{self.description} One of {' | '.join(quote + word + quote for word in self.convert.choices)}."


def setting(
    group: str,
    convert: Converter,
    default: Any,
    description: str,
    *,
    needs: Need | None = None,
    accepts: str | None = None,
) -> Any:
    """A dataclass field that carries its declaration."""
    declaration = Declaration(group, convert, default, description, needs=needs, accepts=accepts)
    return field(default_factory=lambda: copy(default), metadata={"declaration": declaration})
