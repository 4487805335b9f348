"""What is refused, or warned of, when summaries are added."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pyarrow as pa

from pas_spark.base.arrays import Array
from pas_spark.base.errors import PasError, listed
from pas_spark.moments.design import Design
from pas_spark.moments.units import Units
from pas_spark.stats.cells import cell_numbers
from pas_spark.stats.extent import Extent
from pas_spark.stats.run_rates import UnevenRates
from pas_spark.summary.schema import Part
from pas_spark.summary.series import SHOWN_FINGERPRINT
from pas_spark.tables.keys import describe_key
from pas_spark.tables.run_names import natural_order

_FIRST_RELEASE = "0.1.0"
_MOST_MODELS_NAMED = 4
_MIXED_MODELS_CURE = (
    "Pass --time run_id, or a column of dates as time, and each model gets its own correction. Or keep to one model's "
    "runs with --since and --until, or summarise the earlier rows again with the new model."
)


def check_distinct_parts(parts: Sequence[Part]) -> None:
    marks = [mark for part in parts for mark in (part.id, part.digest) if mark]
    if len(set(marks)) < len(marks):
        raise PasError("The same summary is given twice, so its rows would count twice. Give each one once.")


def check_one_model(models: Sequence[str | None], parts: Sequence[Sequence[Part]]) -> None:
    """For summaries with no time. `models` and `parts` have an item for each."""
    if len(set(models)) > 1:
        runs = [(model, part.run_id) for model, own in zip(models, parts, strict=True) for part in own]
        raise PasError(
            "The summaries come from different models, or from one model with different features or output "
            f"settings{_runs_by_model(runs)}. {_MIXED_MODELS_CURE} With learn, each run fits a new model."
        )


def mixed_score_warnings(parts: Sequence[Part]) -> list[str]:
    """For saved scores with no versions. It is no error, as the releases did not know their models."""
    runs = [(use.model, use.run_id or part.run_id) for part in parts for use in part.models]
    if len({model for model, _ in runs}) < 2:
        return []
    return [
        f"The saved scores come from different models{_runs_by_model(runs)}. They were taken for one model's, which "
        f"can bias the estimates. {_MIXED_MODELS_CURE}"
    ]


def _runs_by_model(runs: Sequence[tuple[str | None, str | None]]) -> str:
    named: dict[str | None, list[str]] = {}
    for model, run_id in sorted(dict.fromkeys(runs), key=lambda run: natural_order(run[1] or "")):
        if run_id:
            named.setdefault(model, []).append(run_id)
    groups = [
        f"{listed(run_ids)} had {model[:SHOWN_FINGERPRINT] if model else 'no model'}"
        for model, run_ids in named.items()
    ]
    more = f"; and {len(groups) - _MOST_MODELS_NAMED:,} more" if len(groups) > _MOST_MODELS_NAMED else ""
    return f": runs {'; '.join(groups[:_MOST_MODELS_NAMED])}{more}" if groups else ""


def part_warnings(parts: Sequence[Part], has_versions: bool) -> list[str]:
    """Each of these stays true whatever is added later."""
    warnings = []
    likenesses = [part.likeness for part in parts if part.likeness]
    if len(set(likenesses)) < len(likenesses):
        warnings.append(
            "Two of the summaries have the same counts, means and variances. With such coarse values that can be "
            "chance, but if they are of the same rows, those count twice: give each one once."
        )
    # The model's fingerprint shows neither of the next two, as it has to stay that of the releases.
    if any(part.multi_label for part in parts) and any(part.version == _FIRST_RELEASE for part in parts):
        warnings.append(
            "The model is multi-label, so each class's probability is the sigmoid of its score. Some of the summaries "
            f"were saved by version {_FIRST_RELEASE}, which took a softmax. Summarise those rows again."
        )
    digests = [set(part.code_digests) for part in parts if part.code_digests]
    if digests and not has_versions and not set.intersection(*digests):
        warnings.append(
            "The summaries' models have the same fingerprint, but differ in their preprocess, their code, their "
            "tokenizer or a value that these use. If that changes the predictions, summarise the earlier rows again "
            "with the new model, or leave them out. Another version of Python or of a library can cause this too, and "
            "is harmless."
        )
    return warnings


def sample_warnings(extents: Sequence[Extent | None], new_entries: Sequence[Array], merged: Units) -> list[str]:
    """A sample and a whole table cannot be told apart again once they share a cell."""
    merged_cell = cell_numbers(merged)
    has_sample = np.zeros(len(merged_cell), dtype=bool)
    has_whole = np.zeros(len(merged_cell), dtype=bool)
    for extent, new_entry in zip(extents, new_entries, strict=True):
        if extent:
            cell = merged_cell[new_entry[extent.entry]]
            has_sample[cell[extent.lacks_rows]] = True
            has_whole[cell[extent.unpicked_rows > 0]] = True
    if not (has_sample & has_whole).any():
        return []
    return [
        "Some of the summaries hold only their labelled rows, and others all their rows, so they do not count as they "
        "should. Summarise them all in one of the two ways, or give a column that names the run as strata."
    ]


def rate_warning(uneven: UnevenRates, keys: pa.Table, design: Design) -> str:
    run = f"run {uneven.run_name!r}" if uneven.run_name else "one run"
    labels = f"{uneven.share_of_labels:.1%} of the labels" if uneven.share_of_labels else "no labels"
    if design.label_probability and uneven.share_of_labels:
        labels += ", weighted by their chances"
    where = ""
    if uneven.problem is not None and keys.num_columns:
        where = f"in {describe_key(keys, uneven.problem)}, "
    return (
        f"The merged runs were labelled at different rates: {where}{run} has {uneven.share_of_rows:.1%} of the rows "
        f"and {labels}. If the runs differ in a way that the predictions miss, the estimates are biased. Summarise "
        "each run with a column that names it, such as the day, as strata, or with each label's true chance as "
        "label_probability."
    )
