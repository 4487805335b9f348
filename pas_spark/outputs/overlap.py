"""An output must never replace an input or another output, or land among their files."""

from __future__ import annotations

import os
from collections.abc import Iterable, Sequence
from contextlib import suppress
from fnmatch import fnmatchcase
from typing import Any

from pas_spark.base.errors import PasError
from pas_spark.outputs import aliases, footprint
from pas_spark.outputs.destination import RUN_ID
from pas_spark.outputs.footprint import Footprint
from pas_spark.outputs.spellings import link_targets, local_matches, spellings
from pas_spark.tables import paths
from pas_spark.tables.listing.pattern import ANY_DEPTH, Pattern, escaped
from pas_spark.tables.listing.spark_store import remote_exists
from pas_spark.tables.stores import access
from pas_spark.tables.stores.places import ArrowPlace

# Names that an output folder may come to hold, which a pattern could then match.
_FUTURE_FILES = ("/part-0.parquet", f"/{RUN_ID}=0/part-0.parquet")


def check_apart(output: Footprint, inputs: Iterable[Any], other_outputs: Iterable[Footprint] = ()) -> None:
    """`inputs` are footprints, or data as a user gives it."""
    footprints = [footprint.of_input(data, output.spark) for data in inputs]
    for source in filter(None, footprints):
        if _overlaps(output, source):
            raise PasError(
                f"The output {output.name} is, holds or lies inside an input ({source.name}). Write somewhere else."
            )
    for other in other_outputs:
        if output.name == other.name or _overlaps(output, other):
            raise PasError(
                f"The output {output.name} is, holds or lies inside another output of this run ({other.name}) or its "
                "diagnostics. Give each a place of its own."
            )


def _overlaps(output: Footprint, other: Footprint) -> bool:
    """The names are compared first, because that needs no request to a store."""
    if set(output.tables) & set(other.tables):
        return True
    if not output.places:
        return False
    places = [*other.all_places(), *other.sidecars]
    if _overlaps_by_name(output, output.places, places):
        return True

    places += aliases.resolved(places, other.spark or output.spark)
    places += [target for place in set(places) for target in link_targets(place)]
    places = list(dict.fromkeys(places))
    for written in output.places:
        names = [written, *aliases.resolved([written], output.spark)]
        respelt = aliases.under_outputs_name(places, reader=other.spark, output=written, writer=output.spark)
        if _overlaps_by_name(output, names, [*places, *respelt]):
            return True
    return False


def _overlaps_by_name(output: Footprint, written: Sequence[str], places: Sequence[str]) -> bool:
    other_names = _all_spellings(places)
    if _all_spellings(output.sidecars) & other_names:
        return True
    return any(_meets(name, other, output) for name in _all_spellings(written) for other in other_names)


def _all_spellings(places: Iterable[str]) -> set[str]:
    return {name for place in places for name in spellings(place)}


def _meets(written: str, other: str, output: Footprint) -> bool:
    """`written` is a name of the output. `other` may be a pattern."""
    if _is_within(written, other) or _is_within(other, written):
        return True
    pattern = Pattern.parse(other, os.path.lexists)
    if pattern.is_plain or not _is_within(written, pattern.base):
        return False
    if any(ANY_DEPTH in parts for parts in pattern.alternatives):
        endings = ("", *_FUTURE_FILES) if output.is_folder else ("",)
        if any(pattern.visible_files().fullmatch(written + ending) for ending in endings):
            return True
    names = written[len(pattern.base) + 1 :].split("/")
    return any(_matches(names, parts, output) for parts in pattern.alternatives)


def _is_within(path: str, folder: str) -> bool:
    return f"{path}/".startswith(f"{folder.rstrip('/')}/")


def _matches(names: Sequence[str], parts: Sequence[str], output: Footprint) -> bool:
    """Whether a pattern's `parts` match the output, whose path is `names`, or a folder above it, or files in it."""
    if not parts:
        return True
    if not names:
        return output.is_folder and _holds_match(output, parts)
    if parts[0] == ANY_DEPTH:
        # Where ** ends the pattern, the caller has compared it, with the rule for hidden names.
        return len(parts) > 1 and (_matches(names, parts[1:], output) or _matches(names[1:], parts, output))
    is_match = names[0] == parts[0] or fnmatchcase(names[0], parts[0].replace("[^", "[!"))
    return is_match and _matches(names[1:], parts[1:], output)


def _holds_match(output: Footprint, parts: Sequence[str]) -> bool:
    folder = output.places[0].rstrip("/")
    if not paths.scheme(folder):
        return any(local_matches(folder, parts))
    if paths.scheme(folder) in paths.OBJECT_SCHEMES:
        with suppress(OSError):
            is_match = Pattern("", (tuple(parts),)).visible_files().fullmatch
            return any(is_match(f"/{name}") for name in ArrowPlace.of(folder, output.spark).files(recursive=True))
    if output.spark is None:
        return True  # it cannot be told
    folder = access.for_spark(folder, output.spark)
    # Hadoop has no **. An output is at most two folders deep.
    below = "/".join(parts).replace("[!", "[^")
    globs = {below.replace(f"{ANY_DEPTH}/", instead).replace(ANY_DEPTH, "*") for instead in ("", "*/")}
    return any(remote_exists(f"{escaped(folder)}/{glob}", output.spark) for glob in globs)
