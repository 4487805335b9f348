"""Strict JSON, which has no NaN and no infinity."""

from __future__ import annotations

import base64
import json
import math
from collections.abc import Callable
from typing import Any

from pas_spark.base.errors import redact


def _finite(value: Any, instead: Callable[[float], str | None]) -> Any:
    if isinstance(value, dict):
        return {key: _finite(item, instead) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(item, instead) for item in value]
    return instead(value) if isinstance(value, float) and not math.isfinite(value) else value


def to_json(diagnostics: dict[str, Any], indent: int | None = None) -> str:
    """ω = ∞ is written as the text "inf"."""
    if "warnings" in diagnostics:
        diagnostics = diagnostics | {"warnings": [redact(warning) for warning in diagnostics["warnings"]]}
    return json.dumps(_finite(diagnostics, str), indent=indent)


def _as_text(value: object) -> str:
    return base64.b64encode(value).decode() if isinstance(value, bytes) else str(value)


_encode = json.JSONEncoder(default=_as_text, allow_nan=False).encode


def row_json(row: dict[str, Any]) -> str:
    """NaN is null. An infinity is text, so that it stays apart from null as a key."""
    try:
        return _encode(row)
    except ValueError:
        return _encode(_finite(row, lambda number: None if math.isnan(number) else str(number)))
