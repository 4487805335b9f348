"""What the driver knows about a model. It imports torch only when given a torch object."""

from __future__ import annotations

import hashlib
import importlib
import inspect
import io
import os
import re
import sys
import uuid
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import reduce
from typing import Any

from pas_spark.base.errors import PasError, first_line
from pas_spark.base.logs import log
from pas_spark.base.task_report import Record
from pas_spark.scoring.files import read_file_anyhow
from pas_spark.tables import paths
from pas_spark.tables.fetching import folder_stamp

# A file up to this size travels with the tasks, so executors need no copy of their own.
SHIPPED_BYTES = 32 << 20
HUB_PREFIX = "hf:"
_SAMPLED_BYTES = 1 << 20
_HUB_NAME = re.compile(r"\w[\w.-]*/\w[\w.-]*")
_FACTORY = re.compile(r"[A-Za-z_][\w.]*:[A-Za-z_][\w.]*")
_MODEL_SUFFIXES = (
    ".pt2",
    ".pt",
    ".pth",
    ".ts",
    ".jit",
    ".torchscript",
    ".bin",
    ".zip",
    ".onnx",
    ".pkl",
    ".safetensors",
)


@dataclass(frozen=True)
class Model:
    """A model together with the function that prepares its input.

    Give it as `model`, or return it from a factory.

    Args:
        module: A torch module, an exported program, or a function of tensors. It must return one tensor with a row
            for each item, or a dict that has such a tensor under `logits`.
        preprocess: A function from one batch of features to the module's input: a tensor, or a tuple or dict of
            tensors, with a row for each item. It gets a list of strings for each text column, or a list of RGB images,
            or one tensor of numbers. With `feature_kind="raw"` it gets an Arrow array for each column. It must treat
            each row by itself. Without it, the module gets the features as numbers.

    Example:
        >>> import pas_spark
        >>> import torch
        >>> def count_words(texts):
        ...     return torch.tensor([[float(len(text.split()))] for text in texts])
        >>> model = pas_spark.Model(torch.nn.Identity(), count_words)
    """

    module: Callable[..., Any]
    preprocess: Callable[..., Any] | None = None


@dataclass(frozen=True)
class ModelSource:
    kind: str  # file, factory, object, function, huggingface, endpoint or learned
    name: str
    digest: str  # of the content; a new value for every run where only loading can tell the content
    content: Any = field(default=None, repr=False)
    encoder: ModelSource | None = None  # of a learned model


@dataclass(frozen=True)
class ModelOptions:
    feature_kind: str = "auto"
    output_mode: str | None = None
    output_count: int | None = None
    class_values: tuple[float, ...] | None = None
    classes: tuple[str, ...] | None = None
    softmax: bool = True
    max_length: int | None = None
    image_size: int = 224
    batch_size: int | None = None
    device: str = "auto"
    precision: str = "auto"
    prompt: str | None = None  # its text, even if it was given as a file
    answers: tuple[tuple[str, float], ...] = ()
    gives_classes: bool = False  # each class's probability is a prediction, for shares
    learn: bool = False  # the model is an encoder, whose outputs are features
    heads: str | None = None  # a digest of what was learned
    shapes: tuple[tuple[int, ...], ...] | None = None  # of each array feature, once the rows have shown it

    def meaning(self) -> str:
        """The options that change what is predicted, as opposed to how fast."""
        mode = self.output_mode or ("classes" if self.gives_classes else "raw")
        released = (mode, self.class_values, self.classes, self.softmax, self.max_length, self.image_size)
        if self.learn:
            return repr((*released, "learn", self.heads))
        return repr((*released, self.prompt, sorted(self.answers)) if self.prompt else released)


@dataclass(frozen=True)
class CodeLoaded(Record):
    """What a task found of the model besides its weights. See code_digest.py."""

    digest: str


def model_fingerprint(weights_digest: str, features: list[str], options: ModelOptions) -> str:
    """What saved summaries hold of their model. It must not change between releases."""
    return hashlib.sha256(repr(([weights_digest], features, options.meaning())).encode()).hexdigest()[:16]


def find_model(model: Any, find_shipped: Callable[[str], str | None]) -> ModelSource:
    """What the setting `model` refers to. `find_shipped` looks for a name among the files sent with a Spark job."""
    if not isinstance(model, str | os.PathLike):
        return _from_object(model)
    name = os.fspath(model)
    if name.startswith(HUB_PREFIX):
        return ModelSource("huggingface", name.removeprefix(HUB_PREFIX), uuid.uuid4().hex)
    local = paths.local_path(name)
    if local is None:
        stamp = None if name.endswith(_MODEL_SUFFIXES) else folder_stamp(name, required="config.json")
        return ModelSource("huggingface", name, stamp) if stamp else _from_file(name)
    found = local if os.path.exists(local) else find_shipped(name)
    if found and os.path.isdir(found):
        if not os.path.exists(os.path.join(found, "config.json")):
            raise PasError(f"The model {name} is a folder with no config.json. Give a Hugging Face folder or a file.")
        return ModelSource("huggingface", found, _folder_digest(found))
    if found:
        return _from_file(found)
    if _FACTORY.fullmatch(name):
        return ModelSource("factory", name, uuid.uuid4().hex)
    # A mistyped file, or a mistyped folder in one that exists, must not turn into a download of a stranger's model.
    if _HUB_NAME.fullmatch(name) and not name.endswith(_MODEL_SUFFIXES) and not os.path.exists(os.path.dirname(name)):
        log.info("There is no folder %s, so it is taken for a model on the Hugging Face hub.", name)
        return ModelSource("huggingface", name, uuid.uuid4().hex)
    hub = "" if name.endswith(_MODEL_SUFFIXES) else f" For a model on the Hugging Face hub, write {HUB_PREFIX}{name}."
    raise PasError(f"The model {name} does not exist. Give a .pt2 or TorchScript file, or package.module:factory.{hub}")


def learned_model(encoder: ModelSource | None) -> ModelSource:
    """Its content comes once the heads are fitted."""
    return ModelSource("learned", "learn", encoder.digest if encoder else "learn", encoder=encoder)


def served_model(name: Any) -> ModelSource:
    """A model behind an endpoint. Only its name is known, and it stays the same model if the server moves."""
    if not isinstance(name, str):
        raise PasError(f"The model is a {type(name).__name__}. Give the name that the endpoint knows it by.")
    return ModelSource("endpoint", name, hashlib.sha256(f"endpoint {name}".encode()).hexdigest())


def _from_file(name: str) -> ModelSource:
    content, is_only_for_spark = read_file_anyhow(name)
    shipped = content if len(content) <= SHIPPED_BYTES or is_only_for_spark else None
    return ModelSource("file", name, hashlib.sha256(content).hexdigest(), shipped)


def _folder_digest(folder: str) -> str:
    files = [entry for entry in os.scandir(folder) if entry.is_file()]
    stamps = sorted((entry.name, entry.stat().st_size, entry.stat().st_ctime_ns) for entry in files)
    return hashlib.sha256(repr(stamps).encode()).hexdigest()


def folder_sample_digest(folder: str) -> str | None:
    """A digest of both ends of each file, which a copy shares and a retrained model does not. None for no folder."""
    if not os.path.isdir(folder):
        return None
    digest = hashlib.sha256()
    for name in sorted(entry.name for entry in os.scandir(folder) if entry.is_file()):
        with open(os.path.join(folder, name), "rb") as stream:
            digest.update(name.encode() + stream.read(_SAMPLED_BYTES))
            stream.seek(max(os.fstat(stream.fileno()).st_size - _SAMPLED_BYTES, stream.tell()))
            digest.update(stream.read())
    return digest.hexdigest()


def _from_object(model: Any) -> ModelSource:
    name = getattr(model, "__name__", type(model).__name__)
    if type(model).__module__.startswith(("torch.jit", "torch.export")):
        import torch

        # Neither kind can be pickled.
        buffer = io.BytesIO()
        if isinstance(model, torch.jit.ScriptModule):
            torch.jit.save(model, buffer)
        else:
            torch.export.save(model, buffer)
        return ModelSource("file", name, hashlib.sha256(buffer.getvalue()).hexdigest(), buffer.getvalue())
    if not (callable(model) or isinstance(model, Model)):
        raise PasError(f"The model is a {name}. Give a torch module, a function, or a path.")
    return ModelSource("function" if needs_arguments(model) else "object", name, uuid.uuid4().hex, model)


def needs_arguments(model: Any) -> bool:
    """Whether this is a function of the features. One that can be called with no argument is a factory."""
    torch = sys.modules.get("torch")
    if not callable(model) or isinstance(model, type) or (torch and isinstance(model, torch.nn.Module)):
        return False
    try:
        inspect.signature(model).bind()
    except TypeError:
        return True
    except ValueError:  # it is compiled, and does not tell its signature
        return False
    return False


def import_named(name: str) -> Any:
    """What `package.module:attribute` refers to."""
    module, _, attribute = name.partition(":")
    try:
        return reduce(getattr, attribute.split("."), importlib.import_module(module))
    except ModuleNotFoundError as error:
        raise PasError(
            f"Cannot import the model {name}: {first_line(error)}. "
            "Install it, add its folder to PYTHONPATH, or send it with --py-files."
        ) from error
    except Exception as error:
        raise PasError(f"Cannot load the model {name}: {type(error).__name__}: {first_line(error)}") from error
