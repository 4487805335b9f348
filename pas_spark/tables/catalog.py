"""Catalog table names. Each part is quoted, so a name is never read as SQL."""

import re

from pas_spark.base.errors import PasError
from pas_spark.tables.frames import quoted

PREFIX = "table:"
_PART = r"`(?:[^`]|``)+`|[\w-]+"


def is_table(location: object) -> bool:
    return isinstance(location, str) and location.startswith(PREFIX)


def name_parts(location: str) -> list[str]:
    name = location.removeprefix(PREFIX)
    parts = [p[1:-1].replace("``", "`") if p[0] == "`" else p for p in re.findall(_PART, name)]
    # Spark would take `parquet`.`/some/folder` for a path.
    if not re.fullmatch(rf"(?:{_PART})(?:\.(?:{_PART})){{0,2}}", name) or any("/" in part for part in parts):
        raise PasError(
            f"{name!r} is not a table name. Write table:name, table:schema.name or table:catalog.schema.name."
        )
    return parts


def sql_name(location: str, suffix: str = "") -> str:
    *namespace, name = name_parts(location)
    return ".".join(quoted(part) for part in [*namespace, name + suffix])


def namespace(location: str) -> str:
    return ".".join(quoted(part) for part in name_parts(location)[:-1])
