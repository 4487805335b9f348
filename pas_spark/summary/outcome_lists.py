"""Which outcomes a summary holds, and which predictions each of them gets."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pyarrow as pa

from pas_spark.base.arrays import Array, ratio
from pas_spark.base.errors import PasError, listed
from pas_spark.summary.unfolding import Folded, Outcome, Variables
from pas_spark.tables.class_names import MOST_CLASSES, NONE, class_key, is_number, too_many_classes

_MOST_UNNAMED_PREDICTIONS = 8
_LARGEST_WHOLE_DIGITS = 18


@dataclass(frozen=True)
class _Prediction:
    name: str
    owner: str | None  # the key of its class, or its label
    weights: Array
    constant: Array


@dataclass(frozen=True)
class LabelList:
    """Several labels, in the order of their names."""

    folded: Folded

    @property
    def _labels(self) -> tuple[str, ...]:
        assert self.folded.summary.schema.outcomes
        return self.folded.summary.schema.outcomes.labels

    @cached_property
    def names(self) -> pa.Array:
        return pa.array(sorted(self._labels), pa.string())

    def warnings(self) -> list[str]:
        return []

    def outcome(self, name: str, folded: Folded | None = None) -> Outcome:
        """`folded` may be one of the runs that the summary was added from."""
        folded = folded or self.folded
        entries = folded.entries
        number = self._labels.index(name)
        place = len(folded.schema.predictions) + number
        variable = entries.layout.predictions[place]
        given = folded.kinds[0].dictionary_encode()
        is_given = np.array([text[number] == "1" for text in given.dictionary.to_pylist()], dtype=bool)
        is_labeled = is_given[given.indices.to_numpy()] & (entries.n_labeled > 0)
        label = _variable(folded, place, name, owner=None)
        predictions = _numeric_predictions(folded)
        own = [each for each in predictions if each.owner == name]
        shared = [each for each in predictions if each.owner is None]
        return _outcome(
            label,
            [*own, *shared],
            is_labeled=is_labeled,
            label_min=entries.columns[f"{variable}_min"],
            label_max=entries.columns[f"{variable}_max"],
        )


@dataclass(frozen=True)
class ClassList:
    """The classes that the labels have, in order."""

    folded: Folded

    @cached_property
    def _mapped(self) -> dict[str, str]:
        return {class_key(name): class_key(f"{number:f}") for name, number in self.folded.summary.schema.label_map}

    def _key(self, text: str) -> str:
        """Classes that `label_map` gives one number are one class."""
        return self._mapped.get(class_key(text), class_key(text))

    def keys_of(self, column: pa.Array) -> Array:
        """Each entry's class, or an empty text."""
        encoded = column.fill_null("").dictionary_encode()
        distinct = [self._key(text) for text in encoded.dictionary.to_pylist()]
        return np.array(distinct, dtype=str)[encoded.indices.to_numpy()]

    @cached_property
    def label_keys(self) -> Array:
        return self.keys_of(self.folded.kinds[0])

    @cached_property
    def key_of_name(self) -> dict[str | int | float, str]:
        """Each class goes by its commonest spelling. They are numbers if all can be."""
        spellings: dict[str, Counter[str]] = {}
        table = pa.table({"text": self.folded.kinds[0], "rows": self.folded.entries.n_labeled})
        for row in table.group_by("text").aggregate([("rows", "sum")]).sort_by("text").to_pylist():
            if row["rows_sum"]:
                spellings.setdefault(self._key(row["text"]), Counter())[row["text"]] = row["rows_sum"]
        if len(spellings) > MOST_CLASSES:
            raise too_many_classes(self.folded.schema.label, is_label=True)
        if not spellings:
            raise PasError(f"No row has a label in {self.folded.schema.label!r}, so there are no classes to share out.")
        names = {_class_name(texts): key for key, texts in spellings.items()}
        if not all(is_number(name) and len(name) <= _LARGEST_WHOLE_DIGITS for name in names):
            return dict(sorted(names.items()))
        convert = float if any("." in class_key(name) for name in names) else int
        return dict(sorted((convert(class_key(name)), key) for name, key in names.items()))

    @cached_property
    def names(self) -> pa.Array:
        return pa.array(list(self.key_of_name))

    def warnings(self) -> list[str]:
        classes = set(self.key_of_name.values())
        warnings = []
        if NONE in classes:
            warnings.append(
                f"The label {NONE!r} was taken for a class. If it means no label, pass --missing-labels {NONE}."
            )
        outcomes = self.folded.summary.schema.outcomes
        assert outcomes
        has_rows = self.folded.entries.n_labeled + self.folded.entries.n_unlabeled > 0
        for name, column in zip(outcomes.class_columns, self.folded.kinds[1:], strict=True):
            predicted = set(self.keys_of(column)[has_rows].tolist())
            if len(predicted) > MOST_CLASSES:
                raise too_many_classes(name, is_label=False)
            if not predicted & classes:
                warnings.append(
                    f"Prediction {name!r} has the classes {listed(sorted(predicted))}, and the labels have none of "
                    "them. It still helps. To say which is which, give both the same number with --label-map."
                )
            elif predicted - classes:
                warnings.append(
                    f"Prediction {name!r} has the classes {listed(sorted(predicted - classes))}, which no label has. "
                    "They get no share, so if they do occur, label more rows."
                )
        return warnings

    def outcome(self, name: str | int | float, folded: Folded | None = None) -> Outcome:
        """`folded` may be one of the runs that the summary was added from. It gets the same predictions."""
        key = self.key_of_name[name]
        chosen = self._chosen(key)
        if folded is None:
            return self._indicator(self.label_keys == key, chosen)
        of_run = ClassList(folded)
        known = {each.name: each for each in of_run._predictions}
        chosen = [known.get(each.name) or _constant(folded, each.name, each.owner, 0.0) for each in chosen]
        return of_run._indicator(of_run.label_keys == key, chosen)

    def agreement(self) -> Outcome:
        """Whether a row's label is the class that the first column of predicted classes gives it."""
        predicted = self.keys_of(self.folded.kinds[1])
        agrees = self.label_keys == predicted
        return self._indicator(agrees, self._most_related(agrees, self._predictions)[:_MOST_UNNAMED_PREDICTIONS])

    def _indicator(self, holds: Array, predictions: Sequence[_Prediction]) -> Outcome:
        label = _constant(self.folded, "", None, 1.0 * holds)
        is_labeled = self.folded.entries.n_labeled > 0
        return _outcome(label, predictions, is_labeled=is_labeled, label_min=label.constant, label_max=label.constant)

    @cached_property
    def _predictions(self) -> list[_Prediction]:
        """The probabilities, and an indicator for each predicted class."""
        folded = self.folded
        outcomes = folded.summary.schema.outcomes
        assert outcomes
        predictions = [
            _Prediction(each.name, each.owner and self._key(each.owner), each.weights, each.constant)
            for each in _numeric_predictions(folded)
        ]
        for name, column in zip(outcomes.class_columns, folded.kinds[1:], strict=True):
            predicted = self.keys_of(column)
            distinct = filter(None, np.unique(predicted).tolist())
            predictions += [_constant(folded, f"{name} = {key}", key, predicted == key) for key in distinct]
        return predictions

    def _chosen(self, key: str) -> list[_Prediction]:
        """The class's own, and that of the class most often confused with it. More cost as much as they give."""
        own = [each for each in self._predictions if each.owner == key]
        others = self._most_related(self.label_keys == key, [each for each in self._predictions if each.owner != key])
        classes = set(self.key_of_name.values())
        if not any(each.owner in classes for each in self._predictions):
            # No name says which is the class's own. With more predictions than classes, several may be.
            return others[: 2 if len(others) <= len(classes) else _MOST_UNNAMED_PREDICTIONS]
        own = own or [_constant(self.folded, f"{key}, which is never predicted", key, 0.0)]
        unnamed = [each for each in others if each.owner not in classes]
        named = [each for each in others if each.owner in classes]
        return [*own, *named[:1], *unnamed[:_MOST_UNNAMED_PREDICTIONS]]

    def _most_related(self, holds: Array, predictions: Sequence[_Prediction]) -> list[_Prediction]:
        """From the one whose entries' means go most with the indicator."""
        labeled = self.folded.comoments["labeled"]
        weight = labeled.weight / labeled.weight.sum()
        apart = weight * (holds - weight @ holds)

        def covariance(prediction: _Prediction) -> float:
            means = labeled.mean @ prediction.weights + prediction.constant
            return float(ratio(apart @ means, np.sqrt(weight @ (means - weight @ means) ** 2)))

        return sorted(predictions, key=covariance, reverse=True)


def _class_name(spellings: Counter[str]) -> str:
    """Several classes that `label_map` joins are all named."""
    commonest: dict[str, str] = {}
    for text, _ in spellings.most_common():
        commonest.setdefault(class_key(text), text)
    return " or ".join(sorted(commonest.values()))


def outcome_list(summary_of_pass: Folded) -> ClassList | LabelList:
    outcomes = summary_of_pass.summary.schema.outcomes
    assert outcomes
    return ClassList(summary_of_pass) if outcomes.are_classes else LabelList(summary_of_pass)


def _variable(folded: Folded, place: int, name: str, owner: str | None) -> _Prediction:
    weights = np.eye(folded.entries.layout.prediction_count)[place]
    return _Prediction(name, owner, weights, np.zeros(len(folded.entries)))


def _constant(folded: Folded, name: str, owner: str | None, values: Array | float) -> _Prediction:
    weights = np.zeros(folded.entries.layout.prediction_count)
    return _Prediction(name, owner, weights, np.broadcast_to(values, len(folded.entries)))


def _numeric_predictions(folded: Folded) -> list[_Prediction]:
    schema = folded.summary.schema
    assert schema.outcomes
    named = zip(schema.predictions, schema.outcomes.owners, strict=True)
    return [_variable(folded, place, name, owner) for place, (name, owner) in enumerate(named)]


def _outcome(
    label: _Prediction, predictions: Sequence[_Prediction], *, is_labeled: Array, label_min: Array, label_max: Array
) -> Outcome:
    both = [label, *predictions]
    variables = Variables(
        np.array([each.weights for each in both]), np.array([each.constant for each in both], float).T
    )
    names = tuple(each.name for each in predictions)
    return Outcome(variables, names, is_labeled=is_labeled, label_min=label_min, label_max=label_max)
