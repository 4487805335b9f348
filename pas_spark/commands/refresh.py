"""`refresh`: summarising many runs again as their labels come, in one job and with no model."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pas_spark.base.errors import PasError
from pas_spark.base.logs import log
from pas_spark.commands import late_labels, scans, summarize
from pas_spark.commands.job import Job
from pas_spark.commands.runs import Run, find_runs
from pas_spark.commands.saved_settings import FROM_SAVED_SCORES
from pas_spark.engines.label_count import LabelCount, LabelTally
from pas_spark.engines.pass_checks import no_match_warnings, unused_warning
from pas_spark.outputs.destination import RUN_ID
from pas_spark.summary import Summary
from pas_spark.summary.label_ledger import label_counts, ledger_warnings
from pas_spark.tables.names import folded


class Summaries(dict[str, Summary]):
    """By run id."""

    def __repr__(self) -> str:
        labels = sum(summary.counts()["labeled"] for summary in self.values())
        return f"<Summaries of {len(self):,} {'run' if len(self) == 1 else 'runs'}, with {labels:,} labels>"


def run(job: Job) -> Summaries:
    if folded(job.settings.time or "") == RUN_ID:
        job = job.with_settings(by=job.settings.keys[:-1], time=None)  # each summary is saved beside its run id
    settings = job.settings
    settings.require("input", "label")
    runs = find_runs(job)
    if not runs:
        log.warning("There is no run from %s to %s.", settings.since or "the first", settings.until or "the last")
        return Summaries()
    if not settings.prediction and not runs[0].notes:
        log.warning("The input holds no saved scores, and no prediction is named, so only the labels are used.")
    destination = job.with_settings(run_id=runs[0].id).destination("summary")
    saved = late_labels.counts_in_output(destination) if destination else {}
    # Where ids come again in other runs, a sheet can say which run each label is for.
    sheet = scans.read_sheet(job, further_keys=[RUN_ID])
    tally = LabelTally(sheet) if sheet else None
    summaries = Summaries({each.id: _summarize(job, each, tally) for each in runs})

    # Nothing is written until every run has been read, so that a faulty sheet leaves the summaries as they were.
    late_labels.check_labels_are_kept(job, summaries, saved)
    warnings = [warning for summary in summaries.values() for warning in summary.warnings]
    if tally:
        others = [count for run_id, counts in saved.items() if run_id not in summaries for count in counts]
        warnings += _check_use(job, tally, summaries, others)
    for warning in dict.fromkeys(warnings):
        log.warning("%s", warning)
    if destination:
        for run_id, summary in summaries.items():
            summary.save(replace(destination, run_id=run_id), settings.recorded("refresh"))
    return summaries


def _summarize(job: Job, run: Run, tally: LabelTally | None) -> Summary:
    named = job.settings.prediction
    saved = [name for name in (run.notes or {}).get("predictions", ()) if folded(name) not in map(folded, named)]
    of_run = job.with_settings(input=[run.data], run_id=run.id, since=None, until=None, prediction=[*named, *saved])
    summarize.require_columns(of_run)
    if tally:
        tally.sheet = tally.sheet.with_constant(RUN_ID, run.id)
    summary = summarize.summarize_with_sheet(of_run, [(run.data, scans.open_rows(of_run, run.data))], tally)
    if run.notes and saved:
        summary = _as_made_by_model(summary, run.notes["model"], len(saved))
    return replace(summary, inputs=job.inputs)


def _as_made_by_model(summary: Summary, fingerprint: str, outputs: int) -> Summary:
    """So that it can be added to the summaries that ran the same model themselves."""
    predictions = (*summary.schema.predictions[:-outputs], *scans.model_outputs(outputs))
    (part,) = summary.parts
    part = replace(part, models=(), row_settings=(*part.row_settings, FROM_SAVED_SCORES))
    return replace(summary, schema=replace(summary.schema, predictions=predictions, model=fingerprint), parts=(part,))


def _check_use(job: Job, tally: LabelTally, summaries: Summaries, others: list[LabelCount]) -> list[str]:
    """Each label should have met one run. `others` are the counts of the saved runs that were not read again."""
    sheet = tally.sheet
    id_column = job.settings.id
    repeated = sheet.labeled_addresses[tally.times_used > 1]
    if len(repeated):
        raise PasError(
            f"{len(repeated):,} labelled ids are in several runs, such as {sheet.addresses.examples(repeated[:5])}, "
            f"so their labels would count in each. Make {id_column!r} unique over all runs, or give the sheet a "
            f"column {RUN_ID!r} that says which run each label is for."
        )
    is_used = np.asarray(tally.times_used > 0)
    if any(count.used for count in others):
        return ledger_warnings([*others, *(count for summary in summaries.values() for count in label_counts(summary))])
    if is_used.all():
        return []
    if not is_used.any():
        return no_match_warnings(sheet, tally.unmatched_ids, id_column)
    return [unused_warning(sheet, is_used)]
