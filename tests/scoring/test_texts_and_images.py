import io

import numpy as np
import pandas as pd
import pytest
import torch
from PIL import Image

import pas_spark
from pas_spark import PasError
from tests.scoring.test_models import predictions

WORDS = ["good", "bad", "tea", "very", "not"]
TEXTS = [" ".join(np.random.default_rng(size).choice(WORDS, size)) for size in (3, 90, 0, 12, 1, 13, 40, 11)]


@pytest.fixture(scope="module")
def transformers():
    return pytest.importorskip("transformers")


def tiny_bert(transformers, folder, kind="BertForSequenceClassification", labels=5):
    torch.manual_seed(0)
    vocabulary = {word: index for index, word in enumerate(["[PAD]", "[UNK]", "[CLS]", "[SEP]", "[MASK]", *WORDS])}
    sizes = {"hidden_size": 16, "num_hidden_layers": 1, "num_attention_heads": 2, "intermediate_size": 16}
    names = {index: f"{index + 1} stars" for index in range(labels)}
    config = transformers.BertConfig(
        vocab_size=10, max_position_embeddings=64, id2label=names, initializer_range=0.5, **sizes
    )
    model, tokenizer = getattr(transformers, kind)(config).eval(), transformers.BertTokenizer(vocab=vocabulary)
    model.save_pretrained(folder)
    tokenizer.save_pretrained(folder)
    with torch.no_grad():
        return torch.cat(
            [model(**tokenizer(text, truncation=True, max_length=64, return_tensors="pt"))[0][:, :5] for text in TEXTS]
            if "For" in kind
            else [torch.zeros(1)]
        )


def test_a_text_classifier_matches_one_text_at_a_time(transformers, tmp_path, engine):
    expected = tiny_bert(transformers, tmp_path).softmax(1) @ torch.arange(1.0, 6)
    rows = pd.DataFrame({"id": range(9), "text": [*TEXTS, None]})
    scores = pas_spark.score(
        rows, model=tmp_path, features="text", output_mode="expected", on_invalid="drop", engine=engine
    )
    np.testing.assert_allclose(scores.to_pandas().sort_values("id").prediction, [*expected, np.nan], atol=1e-4)
    assert expected.std() > 0.01


def test_classes_by_name_and_a_regressor(transformers, tmp_path):
    chances = tiny_bert(transformers, tmp_path / "five").softmax(1)
    found = predictions(tmp_path / "five", {"t": TEXTS}, output_mode="probability", classes=["4 stars", "5 stars"])
    np.testing.assert_allclose(found, chances[:, 3:].sum(1), atol=1e-5)
    with pytest.raises(PasError, match="Say how they become a number"):
        predictions(tmp_path / "five", {"t": TEXTS})
    expected = tiny_bert(transformers, tmp_path / "one", labels=1)[:, 0]
    np.testing.assert_allclose(predictions(tmp_path / "one", {"t": TEXTS}), expected, atol=1e-4)


def test_a_hub_name_loads_from_the_hubs_cache(transformers, tmp_path, monkeypatch):
    """The tests are offline, so the cache is filled by hand."""
    entry, revision = tmp_path / "models--shop--rater", "0" * 40
    expected = tiny_bert(transformers, entry / "snapshots" / revision, labels=1)[:, 0]
    (entry / "refs").mkdir()
    (entry / "refs" / "main").write_text(revision)
    monkeypatch.setattr("huggingface_hub.constants.HF_HUB_CACHE", str(tmp_path))
    np.testing.assert_allclose(predictions("shop/rater", {"t": TEXTS}), expected, atol=1e-4)


def test_a_model_with_no_trained_head_is_refused(transformers, tmp_path):
    tiny_bert(transformers, tmp_path, "BertModel")
    with pytest.raises(PasError, match="no trained weights for classifier"):
        predictions(tmp_path, {"t": TEXTS}, output_mode="expected")


def test_a_factory_brings_its_own_preprocessing():
    assert predictions("tests.scoring.models:text_length", {"t": TEXTS}, batch_size=3) == list(map(len, TEXTS))
    first_byte = pas_spark.Model(
        torch.nn.Identity(), lambda column: torch.tensor([value[0] for value in column.to_pylist()])
    )
    assert predictions(first_byte, {"b": [b"\x07", b"\x09"]}, feature_kind="raw") == [7, 9]


def encoded(image, kind="PNG"):
    buffer = io.BytesIO()
    image.save(buffer, kind)
    return buffer.getvalue()


def test_an_image_classifier_matches_its_own_processor(transformers, tmp_path):
    torch.manual_seed(0)
    config = transformers.ResNetConfig(embedding_size=4, hidden_sizes=[4, 8], depths=[1, 1], num_labels=8)
    model, processor = (
        transformers.ResNetForImageClassification(config).eval(),
        transformers.ConvNextImageProcessor(size={"shortest_edge": 32}),
    )
    model.save_pretrained(tmp_path / "model")
    processor.save_pretrained(tmp_path / "model")
    images = [
        Image.fromarray(np.random.default_rng(i).integers(0, 60 * (i + 1), (40 + i, 50, 3), np.uint8)) for i in range(3)
    ]
    with torch.no_grad():
        expected = model(**processor(images, return_tensors="pt")).logits.softmax(1)[:, 5:].sum(1)
    for index, image in enumerate(images):
        image.save(tmp_path / f"{index}.png")
    for column in (list(map(encoded, images)), [str(tmp_path / f"{index}.png") for index in range(3)]):
        found = predictions(tmp_path / "model", {"image": column}, output_mode="probability", classes=[5, 6, 7])
        np.testing.assert_allclose(found, expected, atol=1e-6)


def test_a_plain_model_gets_imagenet_pixels_and_corrupt_images_are_counted(engine):
    noise = encoded(Image.fromarray(np.random.default_rng(0).integers(0, 255, (64, 64, 3), np.uint8)), "JPEG")
    images = [
        encoded(Image.new("RGB", (30, 50), (255, 0, 0))),
        encoded(Image.new("L", (9, 9), 51)),
        b"junk",
        noise[:1500],
        None,
    ]
    rows = pd.DataFrame({"g": list("abaaa"), "y": 1.0, "image": images})
    options = {
        "by": "g",
        "label": "y",
        "features": "image",
        "engine": engine,
        "model": lambda: lambda x: x[:, 0].mean((1, 2)),
    }
    with pytest.raises(PasError, match="3 rows are invalid: 2 where image 'image' cannot be read"):
        pas_spark.estimate(rows, **options)
    found = pas_spark.estimate(rows, **options, on_invalid="drop").to_pandas()
    assert found.prediction_mean.tolist() == pytest.approx([(1 - 0.485) / 0.229, (0.2 - 0.485) / 0.229], abs=1e-4)
    assert found.n_dropped.tolist() == [3, 0]


def test_a_photo_is_turned_upright_by_its_exif_tag():
    sideways = Image.new("L", (64, 64), 0)
    sideways.paste(255, (0, 0, 32, 64))
    turned, exif = io.BytesIO(), Image.Exif()
    exif[0x0112] = 6  # a quarter turn clockwise, which brings the white left half to the top
    sideways.save(turned, "PNG", exif=exif)
    top_right = pas_spark.Model(
        torch.nn.Identity(), lambda images: torch.tensor([i.getpixel((60, 3)) for i in images])[:, 0]
    )
    assert predictions(top_right, {"image": [encoded(sideways), turned.getvalue()]}) == [0, 255]
