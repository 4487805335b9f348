"""Loading a model, once for each worker."""

from __future__ import annotations

import copy
import hashlib
import importlib
import io
import os
import pickle
import warnings
import zipfile
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import reduce
from typing import Any

import torch

from pas_spark.base.errors import PasError, first_line, require
from pas_spark.base.logs import log
from pas_spark.scoring.devices import TaskResources
from pas_spark.scoring.exported import activate_in_place, check_eval_mode
from pas_spark.scoring.spec import Model, ModelSource, read_file


@dataclass(frozen=True)
class Slot:
    """One input of an exported model. None marks a dimension that may vary."""

    dtype: torch.dtype
    shape: tuple[int | None, ...]


@dataclass(frozen=True)
class Loaded:
    module: Any
    fingerprint: str = ""
    preprocess: Callable[..., Any] | None = None
    slots: tuple[Slot, ...] = ()
    most_rows: int | None = None  # an exported model's limit on the batch
    tokenizer: Any = None
    image_processor: Any = None
    class_names: list[str] = field(default_factory=list)


# One entry: a worker that outlives a run must not keep the last model's memory as well.
_cache: dict[tuple[str, str], Loaded] = {}


def load(source: ModelSource, device: str, resources: TaskResources) -> Loaded:
    key = (source.digest, device)
    if key not in _cache:
        _cache.clear()
        try:
            _cache[key] = _LOADERS[source.kind](source, device, resources)
        except PasError:
            raise
        except Exception as error:
            cause = f"{type(error).__name__}: {first_line(error)}"
            raise PasError(f"Cannot load the model {source.name} with torch {torch.__version__}: {cause}") from error
        log.debug("Loaded %s on %s.", source.name, device)
    return _cache[key]


def _load_file(source: ModelSource, device: str, resources: TaskResources) -> Loaded:
    content = source.content or _file_on_worker(source, resources)
    names = zipfile.ZipFile(io.BytesIO(content)).namelist() if zipfile.is_zipfile(io.BytesIO(content)) else []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # TorchScript's deprecation, and read-only buffers
        if any(name.endswith(("/archive_format", "serialized_exported_program.json")) for name in names):
            return _exported(torch.export.load(io.BytesIO(content)), device, source)
        if any(name.endswith("/constants.pkl") for name in names):
            return Loaded(torch.jit.load(io.BytesIO(content), map_location=device).eval(), source.digest)
    raise PasError(
        f"The model {source.name} is neither a .pt2 nor a TorchScript file. Save it with torch.export.save, "
        "or load its weights in a factory: --model package.module:function."
    )


def _file_on_worker(source: ModelSource, resources: TaskResources) -> bytes:
    path = source.name if "://" in source.name or os.path.exists(source.name) else resources.find_shipped(source.name)
    if path is None:
        raise PasError(f"An executor has no {source.name}. Put it on shared storage, or send it with --files.")
    content = read_file(path)
    if hashlib.sha256(content).hexdigest() != source.digest:
        raise PasError(f"An executor's {path} differs from the driver's. Was it replaced during the run? Run again.")
    return content


def _exported(program: Any, device: str, source: ModelSource) -> Loaded:
    check_eval_mode(program.graph, source.name)
    examples = [node.meta["val"] for node in program.graph.nodes if node.name in program.graph_signature.user_inputs]
    slots = tuple(Slot(v.dtype, tuple(size if isinstance(size, int) else None for size in v.shape)) for v in examples)
    most_rows = slots[0].shape[0]
    if most_rows is None:
        limits = program.range_constraints.get(examples[0].shape[0].node.expr)
        most_rows = int(limits.upper) if limits is not None and limits.upper < 1 << 40 else None
    else:
        log.warning(
            "%s has a fixed batch of %d rows, which may be slow. Export it with dynamic_shapes.", source.name, most_rows
        )
    tensors = [*program.state_dict.values(), *examples]
    if device != "cpu" or any(tensor.device.type != "cpu" for tensor in tensors):
        from torch.export.passes import move_to_device_pass

        program = move_to_device_pass(program, device)
    return Loaded(activate_in_place(program.module()), source.digest, slots=slots, most_rows=most_rows)


def _load_factory(source: ModelSource, device: str, resources: TaskResources) -> Loaded:
    module, _, attribute = source.name.partition(":")
    try:
        imported = importlib.import_module(module)
    except ModuleNotFoundError as error:
        raise PasError(
            f"Cannot import the model {source.name}: {first_line(error)}. "
            "Install it, add its folder to PYTHONPATH, or send it with --py-files."
        ) from error
    return _built(reduce(getattr, attribute.split("."), imported), device, source)


def _load_object(source: ModelSource, device: str, resources: TaskResources) -> Loaded:
    # The copy keeps eval() and to() from changing the caller's own module.
    pickled = isinstance(source.content, bytes)
    return _built(pickle.loads(source.content) if pickled else copy.deepcopy(source.content), device, source)


def _built(made: Any, device: str, source: ModelSource) -> Loaded:
    if not isinstance(made, torch.nn.Module | Model):
        made = made()
    module, preprocess = made if isinstance(made, tuple) else (made, None)
    if isinstance(made, Model):
        module, preprocess = made.module, made.preprocess
    if isinstance(module, torch.export.ExportedProgram):
        loaded = _exported(module, device, source)
        return replace(loaded, preprocess=preprocess, fingerprint=_weights_digest(loaded.module))
    if not callable(module):
        raise PasError(f"The model {source.name} gave a {type(module).__name__}. A factory must return a torch module.")
    fingerprint = _weights_digest(module)
    if isinstance(module, torch.nn.Module):
        try:
            module.eval()
        except NotImplementedError:
            log.debug("%s is an exported module, whose mode is fixed.", source.name)
        module.to(device)
    return Loaded(module, fingerprint, preprocess)


def _weights_digest(module: Any) -> str:
    if not isinstance(module, torch.nn.Module):
        return hashlib.sha256(getattr(module, "__qualname__", type(module).__name__).encode()).hexdigest()
    digest = hashlib.sha256()
    for part in module.modules():
        public = {name: value for name, value in vars(part).items() if name[0] != "_" and name != "training"}
        settings = sorted((name, value) for name, value in public.items() if isinstance(value, int | float))
        digest.update(repr((type(part).__name__, settings)).encode())
        for tensor in [*part.parameters(recurse=False), *part.buffers(recurse=False), *public.values()]:
            if isinstance(tensor, torch.Tensor) and not tensor.is_quantized and tensor.layout == torch.strided:
                digest.update(tensor.detach().cpu().contiguous().reshape(-1).view(torch.uint8).numpy())
    return digest.hexdigest()


def _load_huggingface(source: ModelSource, device: str, resources: TaskResources) -> Loaded:
    transformers = require("transformers", "transformers")
    transformers.utils.logging.disable_progress_bar()
    name = source.name
    if os.path.isabs(name) and not os.path.isdir(name) and not (name := resources.find_shipped(name) or ""):
        raise PasError(f"An executor has no {source.name}. Put it on shared storage, or send it with --archives.")
    config = transformers.AutoConfig.from_pretrained(name, trust_remote_code=False)
    on_images = type(config) in transformers.MODEL_FOR_IMAGE_CLASSIFICATION_MAPPING
    kind = "AutoModelForImageClassification" if on_images else "AutoModelForSequenceClassification"
    module, loading_info = getattr(transformers, kind).from_pretrained(
        name, output_loading_info=True, trust_remote_code=False
    )
    if loading_info["missing_keys"]:
        # transformers would fill them with random numbers, different ones in each worker.
        raise PasError(
            f"{source.name} has no trained weights for {min(loading_info['missing_keys'])}. Give a fine-tuned model."
        )
    loaded = replace(
        _built(module.float(), device, source), class_names=[config.id2label[i] for i in range(config.num_labels)]
    )
    if config.model_type in ("resnet", "regnet", "convnext"):
        module.to(memory_format=torch.channels_last)  # faster convolutions; other families may rely on the layout
    if on_images:
        return replace(loaded, image_processor=transformers.AutoImageProcessor.from_pretrained(name))
    tokenizer = transformers.AutoTokenizer.from_pretrained(name, trust_remote_code=False)
    if len(tokenizer) <= len(tokenizer.all_special_ids):
        raise PasError(f"{source.name} has no tokenizer files. Save the tokenizer beside the model.")
    return replace(loaded, tokenizer=tokenizer)


_LOADERS = {"file": _load_file, "factory": _load_factory, "object": _load_object, "huggingface": _load_huggingface}
