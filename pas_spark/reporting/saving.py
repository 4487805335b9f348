"""Writing a report to a file."""

from __future__ import annotations

import html
import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from pas_spark.base.errors import PasError, safe_cause
from pas_spark.outputs import atomic
from pas_spark.outputs.footprint import Footprint
from pas_spark.outputs.overlap import check_apart
from pas_spark.outputs.writer_choice import writable_file
from pas_spark.reporting.pages import charts
from pas_spark.tables import paths
from pas_spark.tables.session import active_session
from pas_spark.tables.stores.access import explained
from pas_spark.tables.stores.places import Place

_GENERATOR = '<meta name="generator" content="pas_spark">'
_HEAD_BYTES = 400  # the generator's tag is within these


class Page(str):
    """A report's HTML. A notebook shows it as a page."""

    def _repr_html_(self) -> str:
        # In a frame, the page's styles and script stay apart from the notebook's.
        return f'<iframe srcdoc="{html.escape(self)}" style="width: 100%; height: 80vh; border: 0"></iframe>'

    def _repr_pretty_(self, printer: Any, is_cycle: bool) -> None:
        printer.text(f"<A report of {len(self):,} characters>")


def footprint_of(path: str | os.PathLike[str]) -> Footprint:
    return Footprint(os.fspath(path), (_location(path),), spark=active_session())


def _location(path: str | os.PathLike[str]) -> str:
    """A local path from the root, or a URI."""
    location = paths.local_path(os.fspath(path)) or os.fspath(path)
    if not paths.split_options(location)[0].lower().endswith((".html", ".htm")):
        raise PasError(f"The report {path} must be a file that ends in .html.")
    return location


@contextmanager
def _errors(path: str | os.PathLike[str]) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise PasError(f"Cannot write the report {path}: {explained(error)}") from safe_cause(error)


def check_path(path: str | os.PathLike[str]) -> str | Place:
    """The report's local path or remote place. A report replaces an earlier report, and nothing else."""
    charts()
    location = _location(path)
    target: str | Place = location
    head = b""
    with _errors(path):
        if paths.scheme(location):
            target = writable_file(location, active_session())
            head = target.read()[:_HEAD_BYTES] if target.size() else b""
        elif os.path.isfile(location):
            with open(location, "rb") as stream:
                head = stream.read(_HEAD_BYTES)
    if head and _GENERATOR.encode() not in head:
        raise PasError(f"{path} exists, and is not a report of this job. Write somewhere else.")
    return target


def save(page: str, path: str | os.PathLike[str] | None, inputs: Sequence[Any] = ()) -> str:
    """Write the page if there is a `path`, which must be apart from the `inputs`. Gives the page back."""
    if path is not None:
        check_apart(footprint_of(path), inputs)
        target = check_path(path)
        with _errors(path):
            if isinstance(target, Place):
                target.write(page.encode())
            else:
                os.makedirs(os.path.dirname(target), exist_ok=True)
                with atomic.replacing(target) as stream:
                    stream.write(page.encode())
    return Page(page)
