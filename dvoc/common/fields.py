"""The kinds of value that scenarios and commands are made of."""

import re
from typing import Annotated

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, WithJsonSchema

from dvoc.common.errors import quoted

LARGEST = 1e9
MAX_NAME_LENGTH = 140
_NAME = rf"[A-Za-z0-9_-]{{1,{MAX_NAME_LENGTH}}}"


class Table(BaseModel):
    """An immutable table whose unknown keys are errors."""

    model_config = ConfigDict(extra="forbid", frozen=True, defer_build=True)


def _checked_name(text: str) -> str:
    if not re.fullmatch(_NAME, text):
        raise ValueError(
            f"{quoted(text)} is not a name: use up to {MAX_NAME_LENGTH} ASCII letters, "
            "digits, - and _"
        )
    return text


def keyword(value: object) -> object:
    return value.strip().lower() if isinstance(value, str) else value


AnyCase = BeforeValidator(keyword)
Name = Annotated[
    str,
    Field(strict=True),
    AfterValidator(_checked_name),
    WithJsonSchema({"type": "string", "pattern": f"^{_NAME}$"}),
]
Flag = Annotated[bool, Field(strict=True)]
Finite = Annotated[float, Field(strict=True, allow_inf_nan=False)]
Number = Annotated[Finite, Field(ge=-LARGEST, le=LARGEST)]
NonNegative = Annotated[Finite, Field(ge=0, le=LARGEST)]
Positive = Annotated[Finite, Field(ge=1 / LARGEST, le=LARGEST)]
