"""How a model's outputs become predictions."""

from __future__ import annotations

import re
from dataclasses import dataclass, field, replace

import numpy as np

from pas_spark.base.arrays import Array
from pas_spark.base.errors import PasError, listed
from pas_spark.base.replan import Corrections, Replan
from pas_spark.base.task_report import MultiLabelScored, Record, TaskReport, WarningRaised
from pas_spark.scoring.chunk import Chunk
from pas_spark.scoring.prompts import expected_values
from pas_spark.scoring.spec import ModelOptions
from pas_spark.tables.values import LARGEST

MOST_OUTPUTS = 32
_FEWEST_ROWS_TO_JUDGE = 8
_SUM_TOLERANCE = 0.02  # probabilities in half precision add up to 1 only roughly
_MULTI_LABEL = "multi_label_classification"


@dataclass(frozen=True)
class ClassesScored(Record):
    """The class that each of the model's predictions is the probability of."""

    names: tuple[str, ...]


@dataclass(frozen=True)
class Head:
    options: ModelOptions
    report: TaskReport
    class_names: list[str] = field(default_factory=list)
    problem_type: str | None = None

    def check(self, outputs: Array) -> None:
        """Raise now whatever these outputs show to be wrong with the settings."""
        replace(self, report=TaskReport())._values(outputs)

    def predictions(self, chunk: Chunk, scored: list[tuple[Array, Array]]) -> Array:
        """The chunk's (rows, k) predictions, from the rows and outputs of each batch. Any other row is NaN."""
        width = scored[0][1].shape[1] if scored and self.options.learn else self.options.output_count or 1
        predictions = np.full((chunk.batch.num_rows, width), np.nan)
        if not scored:
            return predictions
        rows, outputs = joined(scored)
        predictions[rows] = self._values(outputs)
        unusable = np.asarray(~(np.abs(predictions) <= LARGEST).all(axis=1))
        chunk.reject("the model's output is not finite", unusable)
        predictions[unusable] = np.nan
        return predictions

    def _values(self, outputs: Array) -> Array:
        if self.options.learn:
            return outputs
        values = to_predictions(outputs, self.options, self.class_names, self.problem_type, self.report)
        found = values.shape[1]
        expected = self.options.output_count or 1
        if found == expected:
            return values
        if self.options.output_count or found > MOST_OUTPUTS:
            raise PasError(
                f"The model gives {found} values a row, not {expected}. If they are class scores, pass "
                f"--output-mode. Up to {MOST_OUTPUTS} can each be a prediction, with --output-count."
            )
        raise Replan(
            f"the model gives {found} values a row (--output-count {found} saves this step)",
            Corrections(output_count=found),
        )


def joined(scored: list[tuple[Array, Array]]) -> tuple[Array, Array]:
    """The rows and the outputs of several batches."""
    widths = {outputs.shape[1] for _, outputs in scored}
    if len(widths) > 1:
        raise PasError(f"The model gives {min(widths)} values a row in one batch and {max(widths)} in another.")
    return np.concatenate([rows for rows, _ in scored]), np.concatenate([outputs for _, outputs in scored])


def to_predictions(
    outputs: Array, options: ModelOptions, class_names: list[str], problem_type: str | None, report: TaskReport
) -> Array:
    """The (rows, k) predictions for (rows, width) outputs. A row with a NaN output stays NaN."""
    if options.gives_classes and outputs.shape[1] > 1:
        return _of_each_class(outputs, options, class_names, problem_type, report)
    if options.answers:
        return expected_values(outputs, options.answers, report)[:, None]
    mode = options.output_mode
    width = outputs.shape[1]
    if mode is None and len(class_names) > 1 and problem_type != "regression":
        raise PasError(
            f"The model has the classes {listed(class_names)}. Say how they become a number: "
            "--output-mode expected, top, probability, sigmoid or raw."
        )
    if mode in (None, "raw"):
        return outputs
    if mode == "sigmoid":
        return _sigmoid(outputs)
    if width < 2 and (problem_type != _MULTI_LABEL or mode == "top"):
        raise PasError(f"output_mode {mode} needs a score for each class, but the model gives one. Use sigmoid or raw.")
    if mode == "top":
        values = _class_values(options.class_values, class_names, width)
        undefined = np.isnan(_softmax(outputs) if options.softmax else outputs).any(axis=1)
        return np.where(undefined, np.nan, values[outputs.argmax(axis=1)])[:, None]
    chances = _probabilities(outputs, problem_type, report) if options.softmax else outputs
    if mode == "expected":
        return chances @ _class_values(options.class_values, class_names, width)[:, None]
    chosen = _class_indices(options.classes or (), class_names, width)
    if len(chosen) > 1 and problem_type == _MULTI_LABEL and options.softmax:
        raise PasError(
            "The model is multi-label: several classes can hold at once, so their probabilities cannot be added. "
            "Give one class. For how many of them to expect, use --output-mode expected with --class-values 0 or 1 "
            "for each class."
        )
    return chances[:, chosen].sum(axis=1, keepdims=True)


def _of_each_class(
    outputs: Array, options: ModelOptions, class_names: list[str], problem_type: str | None, report: TaskReport
) -> Array:
    if outputs.shape[1] > MOST_OUTPUTS:
        raise PasError(
            f"The model has {outputs.shape[1]} classes, and shares take the probabilities of at most {MOST_OUTPUTS}. "
            "Score with --output-mode top first, and give that column as the prediction."
        )
    if names := tuple(answer for answer, _ in options.answers) or tuple(class_names):
        report.add(ClassesScored(names))
    if not options.answers:
        return _probabilities(outputs, problem_type, report) if options.softmax else outputs
    expected_values(outputs, options.answers, report)  # it warns if the answers are unlikely
    with np.errstate(invalid="ignore", divide="ignore"):
        return np.asarray(outputs / outputs.sum(axis=1, keepdims=True))


def _probabilities(logits: Array, problem_type: str | None, report: TaskReport) -> Array:
    if problem_type == "regression":
        raise PasError(
            "The model is a regressor, so its outputs are not class scores. Use --output-mode raw, or for a weighted "
            "sum of them, --output-mode expected with --no-softmax and --class-values."
        )
    if problem_type == _MULTI_LABEL:
        if logits.shape[1] > 1:
            report.add(MultiLabelScored())
        return _sigmoid(logits)
    totals = np.nan_to_num(logits, posinf=0, neginf=0).sum(axis=1)
    if len(logits) >= _FEWEST_ROWS_TO_JUDGE and (logits >= 0).all() and (np.abs(totals - 1) < _SUM_TOLERANCE).all():
        report.add(
            WarningRaised("The model's outputs look like probabilities already. If they are, pass --no-softmax.")
        )
    return _softmax(logits)


def _sigmoid(logits: Array) -> Array:
    return 0.5 + 0.5 * np.tanh(logits / 2)


def _softmax(logits: Array) -> Array:
    with np.errstate(invalid="ignore"):
        weights = np.exp(logits - logits.max(axis=1, keepdims=True))
    return np.asarray(weights / weights.sum(axis=1, keepdims=True))


def _class_values(given: tuple[float, ...] | None, names: list[str], width: int) -> Array:
    if given is not None:
        if len(given) != width:
            raise PasError(f"class_values has {len(given)} values, but the model has {width} classes. Give one each.")
        return np.array(given)
    # Names such as "4 stars" carry their value. LABEL_3 does not.
    numbers = [re.fullmatch(r"(-?\d+(?:\.\d+)?)( [^\d]*)?", name) for name in names]
    if not names or not all(numbers):
        raise PasError(f"Give the value of each of the model's {width} classes, such as --class-values 1 2 3 4 5.")
    return np.array([float(number[1]) for number in numbers if number])


def _class_indices(classes: tuple[str, ...], names: list[str], width: int) -> list[int]:
    known = {str(index): index for index in range(width)}
    for name in classes:
        if name in known and name in names and names.index(name) != known[name]:
            raise PasError(
                f"Class {name} is both a name and another class's position. Use --class-values with 0s and 1s."
            )
    known |= {name: index for index, name in enumerate(names)}
    unknown = [name for name in classes if name not in known]
    if unknown:
        by_name = f" or {listed(names, 10)}" if names else ""
        raise PasError(f"The model has no class {listed(unknown)}. Its classes are 0 to {width - 1}{by_name}.")
    return sorted({known[name] for name in classes})
