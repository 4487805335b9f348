"""What a summary is about, and which passes it came from."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import astuple, dataclass, field, fields
from typing import Any, NamedTuple

from pas_spark.base.errors import PasError
from pas_spark.base.version import __version__
from pas_spark.engines.label_count import LabelCount
from pas_spark.moments.design import Design
from pas_spark.moments.layout import MomentLayout
from pas_spark.moments.outcomes import Outcomes
from pas_spark.tables.names import folded, free_names
from pas_spark.tables.periods import Time
from pas_spark.tables.time_keys import RUN_NAME


@dataclass(frozen=True)
class SummarySchema:
    """What the numbers of a summary are about. Only summaries that agree on it can be added."""

    by: tuple[str, ...]
    label: str
    predictions: tuple[str, ...]
    covariates: tuple[str, ...] = ()
    label_map: tuple[tuple[str, float], ...] = ()
    model: str | None = None  # a digest of the weights, the features and the output mode
    design: Design = field(default_factory=Design)
    sampled: bool = False  # made with score_tolerance. It merges with a summary that was not
    time: Time | None = None  # it is the last of `by`
    model_version: str | None = None  # it is the last of the design's strata
    versions_name_models: bool = False  # the versions hold the fingerprints of several models
    outcomes: Outcomes | None = None  # for shares or several labels. Its strata are the first of the design's

    def key_names(self, taken: Sequence[str], keys: Sequence[str] | None = None) -> list[str]:
        """The names of the keys, or of some of them, in a table that has the `taken` columns too.

        A write can add `run_id`, so no plain key has that name. A time keeps it until such a write.
        """
        is_time = self.time is not None and folded(self.time.name) == RUN_NAME
        return free_names(self.by if keys is None else keys, taken if is_time else [*taken, RUN_NAME])

    @property
    def layout(self) -> MomentLayout:
        labels = len(self.outcomes.labels) if self.outcomes else 0
        return MomentLayout(len(self.predictions) + labels, self.design.is_weighted, self.sampled, label_count=labels)

    @property
    def descriptor_names(self) -> list[str]:
        """The columns that tell the entries apart: the keys, covariates and strata, the band and the cluster."""
        design = self.design
        band = free_names(["band"], design.strata) if design.cuts else []
        cluster = [design.cluster] if design.cluster else []
        return [*self.by, *self.covariates, *design.strata, *band, *cluster]

    @property
    def stored_format(self) -> int:
        """The oldest format that can hold the summary, so that jobs begun on the first release go on."""
        if self.outcomes:
            return 3
        return 1 if self.by and self.predictions and self.design == Design() and not self.sampled else 2

    def check_matches(self, other: SummarySchema) -> None:
        for what in ("by", "label", "predictions", "covariates", "label_map"):
            ours = getattr(self, what)
            theirs = getattr(other, what)
            if _folded(ours) != _folded(theirs):
                raise PasError(
                    f"The summaries have different columns: {what} is {ours} in one and {theirs} in another. "
                    "Summarise both the same way."
                )
        if _folded(self.outcomes and astuple(self.outcomes)) != _folded(other.outcomes and astuple(other.outcomes)):
            raise PasError(
                "The summaries hold different outcomes: they differ in metric shares, or in the classes or labels that "
                "their predictions are for. Summarise both the same way."
            )
        for name, ours, theirs in design_differences(self.design, other.design):
            raise PasError(
                f"The summaries have different designs: {name} is {shown(ours)} in one and {shown(theirs)} in another. "
                "Summarise both the same way."
            )


def design_differences(first: Design, second: Design) -> list[tuple[str, Any, Any]]:
    """Each setting that differs, with its two values."""
    pairs = ((each.name, getattr(first, each.name), getattr(second, each.name)) for each in fields(Design))
    return [(name, ours, theirs) for name, ours, theirs in pairs if _folded(ours) != _folded(theirs)]


def shown(setting: Any) -> str:
    """A design setting as a message writes it."""
    if setting in (None, ()):
        return "not set"
    return repr(list(setting) if isinstance(setting, tuple) else setting)


def _folded(value: Any) -> Any:
    if isinstance(value, tuple):
        return tuple(map(_folded, value))
    return folded(value) if isinstance(value, str) else value


class ModelUse(NamedTuple):
    model: str  # its fingerprint
    run_id: str = ""  # of the scores that it made, if that is known


@dataclass(frozen=True)
class Part:
    """One pass over rows."""

    id: str
    digest: str | None  # of its moments, if other rows could hardly have the same
    run_id: str | None = None
    version: str = __version__  # of the package that read the rows
    multi_label: bool = False  # its model gave each class a sigmoid
    likeness: str | None = None  # a digest that other rows could have too. It is not saved
    code_digests: tuple[str, ...] = ()  # of its model's preprocess and code. Workers can differ, if that keeps state
    row_settings: tuple[tuple[str, str], ...] = ()  # the settings for rows that the schema does not hold
    models: tuple[ModelUse, ...] = ()  # those behind its predictions, where the schema does not say
    untimed_rows: int = 0  # those that were dropped for their time, and so are in no period
    labels: LabelCount | None = None  # if its sheets serve other runs too
