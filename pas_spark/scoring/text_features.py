"""Text, in batches of similar length, each padded only to its own longest."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import chain

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import torch

from pas_spark.base.arrays import Array
from pas_spark.base.errors import PasError
from pas_spark.scoring.chunk import Chunk, Feed
from pas_spark.scoring.loading import Loaded
from pas_spark.scoring.spec import ModelOptions

# Activations of this many tokens stay in a core's cache; a card needs far more to be kept busy.
CPU_TOKENS, GPU_TOKENS = 1024, 32_768
_MOST_PADDING = 1.25


def feed_texts(chunk: Chunk, loaded: Loaded, options: ModelOptions, batch_size: int, most_tokens: int) -> Feed:
    rows = chunk.valid_rows()
    if not len(rows):
        return
    texts = [array.take(rows).cast(pa.string()) for array in chunk.arrays()]
    if loaded.preprocess:
        order = np.argsort(-sum(pc.utf8_length(text).to_numpy() for text in texts), kind="stable")
        for start in range(0, len(order), batch_size):
            some = order[start : start + batch_size]
            yield rows[some], loaded.preprocess(*(text.take(some).to_pylist() for text in texts))
        return
    if len(texts) > 2:
        raise PasError(f"A text model takes one feature, or a pair, but got {len(texts)}. Join them first.")
    tokenizer, config = loaded.tokenizer, loaded.module.config
    positions = getattr(config, "max_position_embeddings", 0)
    # Models of the RoBERTa family keep their first positions for padding.
    positions -= 2 * hasattr(getattr(loaded.module.base_model, "embeddings", None), "padding_idx")
    limit = min(size for size in (options.max_length or 0, tokenizer.model_max_length, positions, 1 << 20) if size > 0)
    encoded = tokenizer(*(text.to_pylist() for text in texts), truncation=True, max_length=limit)
    lengths = np.fromiter(map(len, encoded["input_ids"]), dtype=np.intp)
    starts = np.cumsum(lengths) - lengths
    flat = {name: np.fromiter(chain.from_iterable(lists), dtype=np.int64) for name, lists in encoded.items()}
    # A decoder finds each text's end by the padding token. Without one it can take only one text at a time.
    padding = getattr(config, "pad_token_id", None)
    fillers = {"input_ids": padding or 0, "token_type_ids": tokenizer.pad_token_type_id}
    for some in _by_length(lengths, 1 if padding is None else batch_size, most_tokens):
        own = lengths[some, None]
        place = np.arange(own.max()) - (own.max() - own if tokenizer.padding_side == "left" else 0)
        real = (place >= 0) & (place < own)
        source = np.where(real, starts[some, None] + place, 0)
        yield (
            rows[some],
            {
                name: torch.from_numpy(np.where(real, tokens[source], fillers.get(name, 0)))
                for name, tokens in flat.items()
            },
        )


def _by_length(lengths: Array, most_rows: int, most_tokens: int) -> Iterator[Array]:
    """Longest first, so that a shortage of memory shows at once."""
    order = np.argsort(-lengths, kind="stable")
    descending, start = -lengths[order], 0
    while start < len(order):
        longest = max(-descending[start], 1)
        similar = int(np.searchsorted(descending, -longest / _MOST_PADDING, side="right"))
        stop = min(max(similar, start + 1), start + most_rows, start + max(most_tokens // longest, 1))
        yield order[start:stop]
        start = stop
