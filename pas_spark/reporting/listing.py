"""The first method's problems, and which of them are worth a look."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa

from pas_spark.base.arrays import Array, ratio
from pas_spark.reporting.cells import resolution_of, text_rows
from pas_spark.reporting.sentences import STATUS_WORDS
from pas_spark.reporting.view import EstimatesView
from pas_spark.stats.label_noise import typical_label_variance

SHOWN = ("estimate", "ci_lower", "ci_upper", "label_mean", "prediction_mean", "n_labeled", "n_unlabeled")
_FAR = 3.5  # a label mean this many standard deviations from its target is unlike the other groups


@dataclass(frozen=True)
class Listing:
    """The table of groups that a report or the terminal shows."""

    table: pa.Table  # keys, the SHOWN columns, and a note
    keys: int  # how many of the first columns are keys
    oddness: Array  # 0 for a problem with no note. The graver the note, the higher
    resolution: float
    time: Array  # each problem's position in time

    @classmethod
    def of(cls, result: EstimatesView) -> Listing:
        key_count = result.summary.keys.num_columns
        table = result.table.slice(0, len(result.summary.problems))
        shown = table.select([*table.column_names[:key_count], *_shown_columns(result)])
        notes, oddness = _notes(result, table["status"])
        heading = "note (of the report)" if "note" in shown.column_names else "note"
        return cls(
            table=shown.append_column(heading, notes),
            keys=key_count,
            oddness=oddness,
            resolution=resolution_of(result.lead.estimate, result.lead.lower, result.lead.upper),
            time=result.summary.time_positions,
        )

    def newest(self, most: int = 0) -> Listing:
        """The problems of as many of the newest periods as fit in `most` rows, and at least of the last one."""
        has_rows = self.column("n_labeled") + self.column("n_unlabeled") > 0
        too_old = np.sort(self.time)[-most - 1] if len(self.time) > most else -np.inf
        is_kept = (self.time > too_old) | (self.time == self.time[has_rows].max())
        if is_kept.all():
            return self
        return replace(self, table=self.table.filter(is_kept), oddness=self.oddness[is_kept], time=self.time[is_kept])

    def choose(self, most: int) -> Array:
        """The row numbers of at most `most` problems.

        If all do not fit, the oddest take up to half the places, and the rest are spread evenly by rank.
        """
        count = self.table.num_rows
        if count <= most:
            return np.arange(count)
        odd_count = min(most // 2, int(np.count_nonzero(self.oddness)))
        oddest = np.argsort(-self.oddness, kind="stable")[:odd_count]
        by_rank = np.argsort(self.column("estimate"), kind="stable")
        even_ranks = np.linspace(0, count - 1, most - odd_count).astype(int)
        return np.union1d(oddest, by_rank[even_ranks])

    def least_certain(self, most: int) -> Array:
        """The row numbers of the problems with the widest intervals, of those that have rows left to label."""
        width = self.column("ci_upper") - self.column("ci_lower")
        width = np.where(self.column("n_unlabeled") > 0, width, 0)
        count = min(most, np.count_nonzero(width > 0))
        return np.argsort(-width, kind="stable")[:count]

    def without(self, *names: str) -> Listing:
        return replace(self, table=self.table.select([name for name in self.table.column_names if name not in names]))

    def column(self, name: str) -> Array:
        return np.asarray(self.table[name].to_numpy())

    def rows(self, chosen: Array) -> list[tuple[str, ...]]:
        """The chosen rows, as text."""
        return text_rows(self.table.take(chosen), self.keys, dict.fromkeys(SHOWN, self.resolution))


def _shown_columns(result: EstimatesView) -> list[str]:
    """The SHOWN columns, less those that are not on the same footing as the estimate."""
    columns = list(SHOWN)
    if result.is_stratified:
        columns.remove("label_mean")
    if not result.summary.schema.predictions or result.diagnostics["metric"] != "mean":
        columns.remove("prediction_mean")
    return columns


def _notes(result: EstimatesView, status: pa.ChunkedArray) -> tuple[pa.Array, Array]:
    """Each problem's note, and its oddness."""
    problems = result.summary.problems
    has_rows = problems.n_labeled + problems.n_unlabeled > 0
    is_shifted = np.zeros(len(problems), dtype=bool)
    is_shifted[has_rows] = result.shift.odd
    is_far = np.zeros(len(problems), dtype=bool)
    is_far[has_rows] = _is_far_from_target(result, has_rows)
    remarks = {  # from the mildest to the gravest
        "rows dropped": problems.n_dropped > 0,
        "unlike the other groups": is_far,
        "labels may not be random": is_shifted,
    }
    # There may be millions of problems, so each holds only a code into the few possible texts.
    statuses = status.combine_chunks().dictionary_encode()
    texts = [STATUS_WORDS.get(name, "") for name in statuses.dictionary.to_pylist()]
    codes = statuses.indices.to_numpy()
    for remark, applies in remarks.items():
        # A remark doubles the texts: those so far, and then each of them with the remark in front.
        codes = np.where(applies, codes + len(texts), codes)
        texts += [f"{remark}; {text}" if text else remark for text in texts]
    has_note = np.array([bool(text) for text in texts])[codes]
    return pa.array(texts).take(codes), np.where(has_note, codes + 1, 0)


def _is_far_from_target(result: EstimatesView, has_rows: Array) -> Array:
    """For each problem that has rows, whether its labels lie further from its target than chance explains."""
    label_count = result.summary.problems.n_labeled[has_rows]
    if result.lead.target is None:
        return np.zeros(len(label_count), dtype=bool)
    has_labels = label_count > 0
    distance = result.summary.sample.label_mean[has_rows] - result.lead.target
    noise_variance = ratio(typical_label_variance(result.summary.sample, None), label_count)
    variance_between = max(float(np.mean((distance**2 - noise_variance)[has_labels])), 0.0)
    return np.asarray(has_labels & (np.abs(distance) > _FAR * np.sqrt(noise_variance + variance_between)))
