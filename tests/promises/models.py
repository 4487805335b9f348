"""Models whose weights need no random numbers, so that their fingerprints can be held."""

import torch
from torch import nn

import pas_spark

NUMBERS = {"features": ["guess", "second"]}


def filled(module):
    with torch.no_grad():
        for index, weight in enumerate(module.parameters()):
            weight.copy_(((torch.arange(weight.numel()) * 5 + index) % 13 - 6).reshape(weight.shape) / 8)
    return module.eval()


def line():
    return filled(nn.Linear(2, 1))


def three_classes():
    return filled(nn.Sequential(nn.Linear(2, 4), nn.BatchNorm1d(4), nn.ReLU(), nn.Dropout(0.5), nn.Linear(4, 3)))


def exported():
    network = filled(nn.Sequential(nn.Linear(2, 4), nn.ReLU(), nn.Linear(4, 1)))
    return torch.export.export(network, (torch.zeros(4, 2),), dynamic_shapes=({0: torch.export.Dim("batch")},))


def row_total(x):
    return x.sum(1)


def letters(texts):
    return torch.tensor([[len(text), text.count("o")] for text in texts], dtype=torch.float32)


def save_bert(folder, dtype):
    import transformers

    words = ["[PAD]", "[UNK]", "[CLS]", "[SEP]", "[MASK]", "north", "south"]
    sizes = {"hidden_size": 8, "num_hidden_layers": 1, "num_attention_heads": 2, "intermediate_size": 8}
    config = transformers.BertConfig(vocab_size=7, max_position_embeddings=16, num_labels=2, **sizes)
    filled(transformers.BertForSequenceClassification(config)).to(dtype).save_pretrained(folder)
    transformers.BertTokenizer(vocab={word: index for index, word in enumerate(words)}).save_pretrained(folder)
    return {"model": folder, "features": "region", "output_mode": "probability", "classes": 1, "max_length": 8}


# For each kind of model, its settings. The second word of a name is a library whose version enters the fingerprint.
KINDS = {
    "factory": lambda: {"model": "tests.promises.models:line", **NUMBERS},
    "module": lambda: {"model": three_classes(), "output_mode": "expected", "class_values": [1, 2, 3], **NUMBERS},
    "half_module": lambda: {"model": line().bfloat16(), **NUMBERS},
    "half_module_in_fp32": lambda: {"model": line().bfloat16(), "precision": "fp32", **NUMBERS},
    "function": lambda: {"model": pas_spark.Model(row_total), "output_mode": "sigmoid", **NUMBERS},
    "preprocess": lambda: {"model": pas_spark.Model(module=line(), preprocess=letters), "features": "region"},
    "exported torch": lambda: {"model": "tests.promises.models:exported", **NUMBERS},
    "fp32 transformers": lambda: save_bert("bert", torch.float32),
    "bf16 transformers": lambda: save_bert("bert_bf16", torch.bfloat16),
}
