"""Loading a Hugging Face model, from a folder or the hub."""

from __future__ import annotations

import os
import tempfile
from collections.abc import Sequence
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np
import torch

from pas_spark.base.errors import PasError, require
from pas_spark.base.logs import log
from pas_spark.base.task_report import TaskReport
from pas_spark.scoring.answer_tokens import AnswerTokens
from pas_spark.scoring.devices import TaskResources
from pas_spark.scoring.encoder import Encoder
from pas_spark.scoring.fingerprint import weights_digest
from pas_spark.scoring.heads import to_predictions
from pas_spark.scoring.judge import Judge
from pas_spark.scoring.loaded import Loaded
from pas_spark.scoring.prompt_features import Prompter
from pas_spark.scoring.prompts import Template
from pas_spark.scoring.spec import ModelOptions, ModelSource
from pas_spark.scoring.text_features import token_limit
from pas_spark.tables.fetching import local_copy

_CACHE_VARIABLES = ("HF_HOME", "HF_HUB_CACHE", "HUGGINGFACE_HUB_CACHE", "TRANSFORMERS_CACHE")
_LANGUAGE_MODELS = ("ForCausalLM", "LMHeadModel", "ForConditionalGeneration")  # how their classes' names end
_NO_CLASSIFIER_CURE = (
    "For an embedding model, pass --learn, which fits a head to the gold labels safely. Do not fine-tune it on them: "
    "the intervals would be far too narrow."
)


class _Checkpoint:
    """A folder or a name on the hub."""

    def __init__(self, source: ModelSource, resources: TaskResources) -> None:
        self.name = source.name
        self._place = local_copy(source.name, source.digest) if "://" in source.name else source.name
        if os.path.isabs(source.name) and not os.path.isdir(source.name):
            self._place = resources.find_shipped(source.name) or ""
            if not self._place:
                raise PasError(f"An executor has no {self.name}. Put it on shared storage, or send it with --archives.")
        self._cache_dir = None if os.path.isdir(self._place) else spare_cache(self._place)
        self.transformers = require("transformers", "transformers")
        self.transformers.utils.logging.disable_progress_bar()
        stored, _ = self.transformers.PretrainedConfig.get_config_dict(self._place, cache_dir=self._cache_dir)
        if "pretrained_cfg" in stored:
            require("timm", "timm")  # transformers wraps timm's models, and needs it for them
        self.config = self.read("AutoConfig")

    def read(self, auto_class: str, **options: Any) -> Any:
        reader = getattr(self.transformers, auto_class)
        return reader.from_pretrained(self._place, trust_remote_code=False, cache_dir=self._cache_dir, **options)

    def was_saved_as(self, *endings: str) -> bool:
        return any(architecture.endswith(endings) for architecture in self.config.architectures or ())

    def model(self, auto_class: str, cure: str, unused: tuple[str, ...] = ()) -> Any:
        """`unused` are the starts of the names of weights that never bear on the output."""
        # From version 5 the checkpoint's own type is the default.
        saved_type = {"torch_dtype": "auto"} if self.transformers.__version__.startswith("4.") else {}
        module, loading_info = self.read(auto_class, output_loading_info=True, **saved_type)
        missing = [name for name in loading_info["missing_keys"] if not name.startswith(unused)]
        if missing:
            # transformers would fill them with random numbers, different ones in each worker.
            raise PasError(f"{self.name} has no trained weights for {min(missing)}. {cure}")
        return module.eval()

    def tokenizer(self) -> Any:
        tokenizer = self.read("AutoTokenizer")
        if len(tokenizer) <= len(tokenizer.all_special_ids):
            raise PasError(f"{self.name} has no tokenizer files. Save the tokenizer beside the model.")
        return tokenizer


def load_huggingface(source: ModelSource, resources: TaskResources, options: ModelOptions) -> Loaded:
    """A classifier or a regressor. Its config shows most wrong settings, before the weights are downloaded."""
    checkpoint = _Checkpoint(source, resources)
    config = checkpoint.config
    class_names = [config.id2label[index] for index in range(config.num_labels)]
    if checkpoint.was_saved_as(*_LANGUAGE_MODELS):
        raise PasError(f"{source.name} is a language model. To use it as a judge, give prompt and answers.")
    if checkpoint.was_saved_as("Classification"):
        to_predictions(np.zeros((1, len(class_names))), options, class_names, config.problem_type, TaskReport())
    on_images = type(config) in checkpoint.transformers.MODEL_FOR_IMAGE_CLASSIFICATION_MAPPING
    auto_class = "AutoModelForImageClassification" if on_images else "AutoModelForSequenceClassification"
    module = checkpoint.model(auto_class, cure=_NO_CLASSIFIER_CURE)
    loaded = Loaded(module, weights_digest(module, as_fp32=True), class_names=class_names)
    if config.model_type in ("resnet", "regnet", "convnext"):
        module.to(memory_format=torch.channels_last)  # faster convolutions; other families may rely on the layout
    if on_images:
        return replace(loaded, image_processor=checkpoint.read("AutoImageProcessor"))
    return replace(loaded, tokenizer=checkpoint.tokenizer())


def load_encoder(source: ModelSource, resources: TaskResources) -> Loaded:
    """Any model of text or images, without its head."""
    checkpoint = _Checkpoint(source, resources)
    model = checkpoint.model("AutoModel", cure="Give a whole model as the encoder.", unused=("pooler.",))
    if getattr(model, "pooler", None) is not None and hasattr(model.pooler, "dense"):
        # A checkpoint may lack these weights, and random ones would give each worker another fingerprint.
        for weight in model.pooler.parameters():
            weight.detach().zero_()
    if hasattr(model, "text_model") and hasattr(model, "vision_model"):
        raise PasError(f"{source.name} takes a text and an image at once. Give an encoder of one of them.")
    loaded = Loaded(Encoder(model), weights_digest(model, as_fp32=True))
    if model.main_input_name == "pixel_values":
        return replace(loaded, image_processor=checkpoint.read("AutoImageProcessor"))
    return replace(loaded, tokenizer=checkpoint.tokenizer())


def load_judge(source: ModelSource, resources: TaskResources, options: ModelOptions, features: Sequence[str]) -> Loaded:
    """A causal or sequence-to-sequence language model, with its prompt and answers."""
    checkpoint = _Checkpoint(source, resources)
    cure = "prompt needs a language model that writes text, such as HuggingFaceTB/SmolLM2-135M-Instruct."
    if checkpoint.config.architectures and not checkpoint.was_saved_as(*_LANGUAGE_MODELS):
        raise PasError(f"{source.name} is a {checkpoint.config.architectures[0]}, but {cure}")
    tokenizer = checkpoint.tokenizer()
    answers = AnswerTokens.of([answer for answer, _ in options.answers], tokenizer)
    is_causal = not checkpoint.config.is_encoder_decoder
    model = checkpoint.model("AutoModelForCausalLM" if is_causal else "AutoModelForSeq2SeqLM", cure=f"A {cure}")
    # A causal model reads an answer's tokens after the prompt's, so they need room too.
    room = token_limit(model, tokenizer, None) - (answers.longest - 1 if is_causal else 0)
    template = Template.parse(options.prompt or "", features)
    prompter = Prompter(template, tokenizer, most_tokens=min(room, options.max_length or room))
    judge = Judge(model, answers, shared_start=prompter.shared_start if is_causal else ())
    return Loaded(judge, weights_digest(model, as_fp32=True), tokenizer=tokenizer, prompter=prompter)


def spare_cache(name: str) -> str | None:
    """A folder for the download, where none is set and the usual one cannot be written, as on most YARN nodes."""
    if any(os.environ.get(variable) for variable in _CACHE_VARIABLES):
        return None
    usual = os.path.join(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"), "huggingface", "hub")
    if os.path.isdir(os.path.join(usual, f"models--{name.replace('/', '--')}")) or _can_be_written(usual):
        return None
    # YARN gives each application these folders, and removes them when it ends.
    scratch = os.environ.get("LOCAL_DIRS", "").partition(",")[0]
    home = os.path.join(scratch if scratch and _can_be_written(scratch) else _temporary_folder().name, "huggingface")
    os.environ.setdefault("HF_XET_CACHE", os.path.join(home, "xet"))  # the downloader keeps a cache of its own
    log.info("%s cannot be written, so the model is kept in %s. Set HF_HOME to keep it between runs.", usual, home)
    return os.path.join(home, "hub")


def _can_be_written(folder: str) -> bool:
    folder = os.path.abspath(folder)
    while not os.path.exists(folder):
        folder = os.path.dirname(folder)
    return os.path.isdir(folder) and os.access(folder, os.W_OK)


@cache
def _temporary_folder() -> tempfile.TemporaryDirectory[str]:
    return tempfile.TemporaryDirectory(prefix="pas_spark_")
