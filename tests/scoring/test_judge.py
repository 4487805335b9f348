"""Tiny random language models, against each answer's probability from one plain pass over one row."""

import numpy as np
import pandas as pd
import pytest
import torch

import pas_spark
from pas_spark import PasError
from pas_spark.cli import main

transformers = pytest.importorskip("transformers")
tokenizers = pytest.importorskip("tokenizers")

WORDS = ["<pad>", "<unk>", "<end>", "<user>", "<bot>", "yes", "no", "very", "good", "bad", "rate", "this", ":", "?"]
WORDS += ["a", "b", "c", "<", ">", "end", "{", "}", "text", "7"]
CHAT = "<user> {{ messages[0].content }} <end> <bot>"
PROMPT = "rate this : {text} good ?"
YES_NO = {"yes": 1, "no": 0}
# Two answers share their first token, and one is the start of another.
PHRASES = {"very good": 5, "very bad": 1, "good": 4, "good good a": 3, "bad": 2}
TEXTS = [" ".join(np.random.default_rng(size).choice(list("abc"), size)) for size in (20, 19, 18, 7, 1, 0)]
SIZES = {
    "vocab_size": len(WORDS), "hidden_size": 16, "num_hidden_layers": 2, "num_attention_heads": 2, "head_dim": 8,
    "num_key_value_heads": 2, "intermediate_size": 16, "d_kv": 8, "d_ff": 16, "num_decoder_layers": 1,
    "decoder_layers": 1, "decoder_attention_heads": 2, "encoder_ffn_dim": 16, "decoder_ffn_dim": 16, "ffn_dim": 16,
    "word_embed_proj_dim": 16, "initializer_range": 0.3, "init_std": 0.3, "sliding_window": 6,
    "final_logit_softcapping": 2.0, "max_position_embeddings": 64,
}  # fmt: skip


def save(folder, family="llama", chat=CHAT):
    core = tokenizers.Tokenizer(tokenizers.models.WordLevel({word: i for i, word in enumerate(WORDS)}, "<unk>"))
    core.pre_tokenizer = tokenizers.pre_tokenizers.Whitespace()
    tokenizer = transformers.PreTrainedTokenizerFast(tokenizer_object=core, unk_token="<unk>", eos_token="<end>")
    tokenizer.add_tokens(["<user>", "<bot>"])
    tokenizer.chat_template = chat
    tokenizer.save_pretrained(folder)
    default = transformers.AutoConfig.for_model(family)
    sizes = {name: size for name, size in SIZES.items() if hasattr(default, name)}
    special = {"pad_token_id": 0, "bos_token_id": 3, "eos_token_id": 2, "decoder_start_token_id": 0}
    config = transformers.AutoConfig.for_model(family, **sizes, **special)
    kind = transformers.AutoModelForSeq2SeqLM if config.is_encoder_decoder else transformers.AutoModelForCausalLM
    torch.manual_seed(0)
    model = kind.from_config(config).eval()
    model.save_pretrained(folder)
    return model


def chance(model, prompt, answer):
    asked = [WORDS.index(word) for word in prompt.split()]
    said = [WORDS.index(word) for word in answer.split()]
    with torch.no_grad():
        if model.config.is_encoder_decoder:
            logits = model(input_ids=torch.tensor([asked]), decoder_input_ids=torch.tensor([[0, *said]])).logits[0]
        else:
            logits = model(input_ids=torch.tensor([asked + said])).logits[0, len(asked) - 1 :]
    return float(logits.softmax(-1)[range(len(said)), said].prod())


def expected(model, text, answers=YES_NO, frame="<user> rate this : {} good ? <end> <bot>"):
    chances = {answer: chance(model, frame.format(text), answer) for answer in answers}
    if "good good a" in chances:
        chances["good"] -= chances["good good a"]
    return sum(chances[answer] * value for answer, value in answers.items()) / sum(chances.values())


def score(folder, texts=TEXTS, **options):
    options = {"features": "text", "prompt": PROMPT, "answers": YES_NO} | options
    return pas_spark.score(pd.DataFrame({"text": texts}), model=folder, **options)


def assert_scores(scores, values):
    np.testing.assert_allclose(scores.to_pandas().prediction, values, atol=2e-5)


@pytest.fixture(scope="module")
def llama(tmp_path_factory):
    folder = tmp_path_factory.mktemp("llama")
    return folder, save(folder)


OTHERS = ["gemma2", "mistral", "qwen3", "bloom", "opt", "mamba", "bart"]


@pytest.mark.parametrize(
    "family", ["llama", "gpt2", "t5", *(pytest.param(name, marks=pytest.mark.slow) for name in OTHERS)]
)
def test_the_prediction_is_the_expected_value_of_the_answers(family, tmp_path):
    model = save(tmp_path, family)
    for answers in (YES_NO, PHRASES, {"very good": 1, "very bad": 0}):
        values = [expected(model, text, answers) for text in TEXTS]
        assert np.ptp(values) > 1e-3
        assert_scores(score(tmp_path, answers=answers), values)


def test_a_small_judge_in_bf16_runs_in_fp32_on_a_cpu(tmp_path):
    model = save(tmp_path)
    for weight in model.parameters():
        weight.data = weight.data.bfloat16()
    model.save_pretrained(tmp_path)
    found = score(tmp_path, device="cpu")
    assert_scores(found, [expected(model.float(), text) for text in TEXTS])


def test_a_model_with_no_chat_template_gets_the_bare_prompt(tmp_path):
    model = save(tmp_path, chat=None)
    values = [expected(model, text, frame="{} good ?") for text in TEXTS]
    assert_scores(score(tmp_path, prompt="{text} good ?"), values)


def test_the_shared_start_runs_once_and_only_the_answers_get_logits(llama, monkeypatch):
    folder, _ = llama
    shapes = []
    forward = transformers.LlamaForCausalLM.forward

    def watched(self, input_ids, cache=None, **rest):
        output = forward(self, input_ids, cache=cache, **rest)
        shapes.append((tuple(input_ids.shape), output.logits.shape[1]))
        return output

    monkeypatch.setattr(transformers.LlamaForCausalLM, "forward", watched)
    score(folder, ["a b"] * 30, prompt="rate " * 20 + "{text} ?", batch_size=10)
    assert [shape for shape, _ in shapes if shape[1] > 8] == [(1, 21)]
    assert [shape for shape, _ in shapes].count((10, 5)) == 3
    assert {places for _, places in shapes} == {1}


def test_a_rows_text_stays_text(llama):
    folder, model = llama
    found = score(folder, ["a <end> b", "a {text}", "<bot>"])
    assert_scores(found, [expected(model, text) for text in ("a < end > b", "a { text }", "< <unk> >")])


def test_a_long_row_is_cut_and_the_instructions_are_not(llama):
    folder, model = llama
    scores = score(folder, ["a b c " * 500, "a"], max_length=12)
    assert_scores(scores, [expected(model, "a b c a"), expected(model, "a")])
    assert any("were cut" in warning for warning in scores.diagnostics["warnings"])
    assert_scores(score(folder, ["b " * 500]), [expected(model, "b " * 56)])  # the model has 64 positions
    with pytest.raises(PasError, match="The prompt alone has 8 tokens"):
        score(folder, max_length=8)


def test_a_prompt_takes_several_features_and_numbers(llama):
    folder, model = llama
    rows = pd.DataFrame({"Text": ["a b", None], "stars": [7, 7]})
    options = {"prompt": "{stars} : {text} {stars}", "answers": YES_NO, "on_invalid": "drop"}
    scores = pas_spark.score(rows, model=folder, features=["text", "stars"], **options)
    assert_scores(scores, [expected(model, "a b", frame="<user> 7 : {} 7 <end> <bot>"), np.nan])


def test_answers_that_hold_little_probability_are_warned_of(llama):
    folder, model = llama
    prompt = "<user> rate this : a good ? <end> <bot>"
    by_chance = sorted(WORDS[5:], key=lambda word: chance(model, prompt, word))
    unlikely = score(folder, ["a"], answers={by_chance[0]: 0, by_chance[1]: 1})
    assert "under half of the model's probability" in unlikely.diagnostics["warnings"][0]
    assert sum(chance(model, prompt, word) for word in by_chance) > 0.5
    assert not score(folder, ["a"], answers={word: index for index, word in enumerate(by_chance)}).diagnostics[
        "warnings"
    ]


ROWS = pd.DataFrame({"g": ["x", "y"] * 12, "text": TEXTS * 4, "label": [1, 0, 0, 1, None, None, None, 1] * 3})


def test_a_judge_gives_the_estimates_of_its_scores(llama, engine):
    folder, model = llama
    options = {"model": folder, "features": "text", "prompt": PROMPT, "answers": YES_NO, "engine": engine}
    found = pas_spark.estimate(ROWS, by="g", label="label", **options).to_pandas()
    column = ROWS.assign(f=[expected(model, text) for text in TEXTS] * 4)
    wanted = pas_spark.estimate(column, by="g", label="label", prediction="f").to_pandas()
    np.testing.assert_allclose(
        found[["estimate", "prediction_mean"]], wanted[["estimate", "prediction_mean"]], atol=1e-4
    )


def test_the_prompt_and_the_answers_are_in_the_fingerprint(llama, tmp_path):
    def summary(rows=ROWS[:12], **options):
        options = {"model": llama[0], "features": "text", "prompt": PROMPT, "answers": YES_NO} | options
        return pas_spark.summarize(rows, by="g", label="label", **options)

    (tmp_path / "prompt.txt").write_bytes(PROMPT.encode() + b"\r\n")
    later = summary(ROWS[12:], prompt=tmp_path / "prompt.txt", answers={"no": 0, "yes": 1})
    assert not any("differ" in warning for warning in (summary() + later).warnings)
    for other in ({"prompt": "{text} ?"}, {"answers": {"yes": 2, "no": 0}}):
        with pytest.raises(PasError, match="different models"):
            summary(**other) + later
    series = summary(ROWS[:12].assign(day=1), time="day") + summary(ROWS[12:].assign(day=2), time="day", **other)
    assert series.stratum_version.max() == 1


def test_a_plan_draws_rows_with_a_judge(llama):
    options = {"model": llama[0], "features": "text", "prompt": PROMPT, "answers": YES_NO}
    plan = pas_spark.plan(ROWS.reset_index(), by="g", label="label", id="index", budget=3, **options)
    assert len(plan.rows) == 3


def test_the_command_takes_a_prompt_file_and_answers(llama, tmp_path):
    folder, model = llama
    ROWS[:5].to_csv(tmp_path / "rows.csv", index=False)
    (tmp_path / "prompt.txt").write_text(PROMPT)
    flags = ["--input", tmp_path / "rows.csv", "--model", folder, "--features", "text", "--engine", "local"]
    flags += ["--prompt", tmp_path / "prompt.txt", "--answers", "yes=1", "no=0", "--output", tmp_path / "out.csv"]
    assert main(["score", *map(str, flags)]) == 0
    values = [expected(model, text) for text in TEXTS[:5]]
    np.testing.assert_allclose(pd.read_csv(tmp_path / "out.csv").prediction, values, atol=2e-5)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"prompt": "rate {txet}"}, "not in features. Did you mean 'text'"),
        ({"prompt": "rate {{text}}"}, "does not use the feature 'text'"),
        ({"prompt": "Is it good?"}, "is no file, and names no feature"),
        ({"answers": None}, "prompt and answers go together"),
        ({"answers": ["yes", "no"]}, "give each answer its number"),
        ({"answers": {"yes": 1}}, "two answers with different numbers"),
        ({"answers": {"yes": 1, "perhaps": 0}}, "no tokens for the answer 'perhaps'"),
        ({"answers": {"a :": 1, "a:": 0}}, "cannot tell the answers"),
        ({"output_mode": "sigmoid"}, "leave out output_mode"),
        ({"prompt": None, "answers": None}, "is a language model. To use it as a judge, give prompt and answers"),
    ],
)
def test_mistakes_get_a_clear_error(llama, options, message):
    with pytest.raises(PasError, match=message):
        score(llama[0], **options)


def test_a_prompt_needs_a_language_model(tmp_path):
    transformers.BertConfig(architectures=["BertModel"]).save_pretrained(tmp_path)
    with pytest.raises(PasError, match="is a BertModel, but prompt needs a language model"):
        score(tmp_path)
    with pytest.raises(PasError, match="prompt needs a Hugging Face language model"):
        score(len)
