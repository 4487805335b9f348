"""How a model's outputs become predictions."""

import re

import numpy as np

from pas_spark.base.arrays import Array
from pas_spark.base.errors import PasError, listed
from pas_spark.base.task_report import (
    TaskReport,
    WarningRaised,
)
from pas_spark.scoring.spec import ModelOptions

_FEWEST_ROWS_TO_JUDGE = 8


def to_predictions(outputs: Array, options: ModelOptions, class_names: list[str], report: TaskReport) -> Array:
    """(rows, width) to (rows, k). A row with a NaN output stays NaN."""
    mode, width = options.output_mode, outputs.shape[1]
    if mode is None and len(class_names) > 1:
        raise PasError(
            f"The model has the classes {listed(class_names)}. Say how they become a number: "
            "--output-mode expected, top, probability, sigmoid or raw."
        )
    if mode in (None, "raw"):
        return outputs
    if mode == "sigmoid":
        return 0.5 + 0.5 * np.tanh(outputs / 2)
    if width < 2:
        raise PasError(f"output_mode {mode} needs a score for each class, but the model gives one. Use sigmoid or raw.")
    chances = _softmax(outputs) if options.softmax else outputs
    already = np.all(outputs >= 0, axis=1) & (np.abs(np.nan_to_num(outputs, posinf=0, neginf=0).sum(axis=1) - 1) < 0.02)
    if options.softmax and mode != "top" and len(outputs) >= _FEWEST_ROWS_TO_JUDGE and already.all():
        report.add(
            WarningRaised("The model's outputs look like probabilities already. If they are, pass --no-softmax.")
        )
    if mode == "probability":
        return chances[:, _class_indices(options.classes or (), class_names, width)].sum(axis=1, keepdims=True)
    values = _class_values(options.class_values, class_names, width)
    if mode == "expected":
        return chances @ values[:, None]
    return np.where(np.isnan(chances).any(axis=1), np.nan, values[outputs.argmax(axis=1)])[:, None]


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
    if unknown := [name for name in classes if name not in known]:
        by_name = f" or {listed(names, 10)}" if names else ""
        raise PasError(f"The model has no class {listed(unknown)}. Its classes are 0 to {width - 1}{by_name}.")
    return sorted({known[name] for name in classes})
