"""A judge behind an endpoint. The server is a mock on loopback, since most of these tests must provoke its faults."""

import logging
import subprocess
import sys
import threading
import time
from collections import Counter
from email.utils import formatdate

import numpy as np
import pandas as pd
import pytest

import pas_spark
from pas_spark import PasError
from pas_spark.cli import main
from pas_spark.scoring.endpoint import client
from pas_spark.scoring.endpoint.replies import read_verdict
from scripts.benchmarks.mock_endpoint import MockEndpoint, chance_of_yes, completion, error, token, usual_reply
from tests.helpers import assert_same, make_rows

pytest.importorskip("urllib3")

KEY = "sk-made-up-for-this-test"
ROWS = make_rows(problems=4, labeled=5, unlabeled=10).assign(text=lambda rows: "row " + (rows.id % 50).astype(str))
ROWS["f"] = [chance_of_yes(f"Good? {text}") for text in ROWS.text]
COLUMNS = {"by": "g", "label": "y"}


@pytest.fixture
def server(monkeypatch):
    monkeypatch.setenv("OPENAI_API_KEY", KEY)
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.setattr(client, "RETRY_SECONDS", (0.01,) * 6)
    with MockEndpoint().start() as mock:
        yield mock
        mock.shutdown()


def judge(server, **options):
    asked = {"model": "judge", "features": "text", "prompt": "Good? {text}", "answers": {"Yes": 1, "No": 0}}
    return asked | {"endpoint": server.url} | options


def score(server, rows=ROWS, **options):
    return pas_spark.score(rows, **judge(server, **options))


def assert_right(scores):
    table = scores.to_pandas()
    np.testing.assert_allclose(table.prediction, table.f)


def message_of(request):
    return request["messages"][0]["content"]


def test_each_distinct_row_is_asked_once_and_the_cache_serves_the_next_run(server, engine, tmp_path):
    options = judge(server, engine=engine, cache=tmp_path / "answers")
    result = pas_spark.estimate(ROWS, **COLUMNS, **options)
    assert_same(result.to_pandas(), pas_spark.estimate(ROWS, **COLUMNS, prediction="f").to_pandas())
    assert sorted(server.messages) == sorted(f"Good? row {number}" for number in range(50))
    assert {(request["path"], request["authorization"]) for request in server.requests} == {
        ("/v1/chat/completions", f"Bearer {KEY}")
    }
    usage = {"calls": 50, "cached": 0, "prompt_tokens": 500, "completion_tokens": 50}
    assert usage.items() <= result.diagnostics["counts"].items()

    scores = pas_spark.score(ROWS, **options | {"answers": {"No": 1, "Yes": 3}, "max_calls": 0})
    table = scores.to_pandas()
    np.testing.assert_allclose(table.prediction, 1 + 2 * table.f)
    assert len(server.requests) == 50 and scores.diagnostics["counts"]["cached"] == 50


@pytest.mark.parametrize("other", [{"prompt": "Fine? {text}"}, {"model": "other"}, {"answers": {"Yes": 1, "Well": 0}}])
def test_another_question_shares_neither_the_cache_nor_the_summaries(server, other, tmp_path):
    first = pas_spark.summarize(ROWS[:8], **COLUMNS, **judge(server, cache=tmp_path))
    second = pas_spark.summarize(ROWS[:9], **COLUMNS, **judge(server, cache=tmp_path, **other))
    assert len(server.requests) == 8 + 9
    with pytest.raises(PasError, match="different models"):
        first + second


def test_saved_summaries_add_up_and_need_no_call(server, tmp_path):
    for day, rows in enumerate([ROWS[::2], ROWS[1::2]]):
        pas_spark.summarize(rows, **COLUMNS, **judge(server), output=tmp_path / "days", run_id=day)
    result = pas_spark.estimate(tmp_path / "days", **judge(server, engine="local", max_calls=0))
    assert_same(result.to_pandas(), pas_spark.estimate(ROWS, **COLUMNS, prediction="f").to_pandas())
    assert not any("model" in warning or "effect" in warning for warning in result.diagnostics["warnings"])


def test_a_new_prompt_is_a_version_in_a_series(server, tmp_path):
    series = COLUMNS | {"time": "sent", "period": "day"}
    prompts = {"13/12/2026 09:00": "Good? {text}", "14/12/2026 09:00": "Fine? {text}"}
    for run_id, (sent, prompt) in enumerate(prompts.items()):
        asked = judge(server, prompt=prompt)
        pas_spark.summarize(ROWS.assign(sent=sent), **series, **asked, output=tmp_path / "days", run_id=run_id)
    assert len(server.requests) == 100  # although each pass began again, to settle the order of day and month
    result = pas_spark.estimate(tmp_path / "days", **series, **asked, engine="local", max_calls=0)
    assert result.summary.stratum_version[result.summary.units.stratum].tolist() == [0, 1] * 4
    assert not any("model" in warning or "effect" in warning for warning in result.diagnostics["warnings"])


def test_concurrency_bounds_the_whole_job(server, engine):
    together = threading.Barrier(7, timeout=20)
    active = []
    most = []

    def reply(request):
        active.append(1)
        most.append(len(active))
        if len(server.requests) > 1:
            together.wait()  # the 49 calls after the first can end only seven at a time
        active.pop()
        return usual_reply(request)

    server.reply = reply
    assert_right(score(server, engine=engine, concurrency=7, partitions=2 if engine == "spark" else None))
    assert max(most) == 7


def test_too_many_calls_are_refused_before_the_first(server, engine, monkeypatch):
    with pytest.raises(PasError, match=r"needs 50 calls.*max_calls is 49.*--score-tolerance"):
        pas_spark.estimate(ROWS, **COLUMNS, **judge(server, engine=engine, max_calls=49))
    monkeypatch.setattr("pas_spark.scoring.endpoint.scorer.MOST_ROWS", 10)
    with pytest.raises(PasError, match=r"needs about 50 calls.*at most 10 "):
        score(server)
    assert not server.requests


def test_invalid_rows_are_found_before_the_first_call(server):
    with pytest.raises(PasError, match="feature 'text' is empty"):
        pas_spark.estimate(ROWS.assign(text=[*ROWS.text[:-1], None]), **COLUMNS, **judge(server))
    assert not server.requests


def test_score_tolerance_asks_only_about_the_rows_that_it_takes(server, engine):
    rows = make_rows(problems=1, labeled=10, unlabeled=3000).assign(text=lambda rows: rows.id.astype(str))
    options = judge(server, engine=engine, score_tolerance=0.5, max_calls=1000)
    counts = pas_spark.estimate(rows, **COLUMNS, id="id", **options).diagnostics["counts"]
    assert len(server.requests) == len(set(server.messages)) == counts["calls"] == 3010 - counts["unscored"]


def test_a_backtest_asks_only_about_labelled_rows(server):
    options = {**COLUMNS, "splits": 3, "method": "ppi"}
    found = pas_spark.backtest(ROWS, **options, **judge(server))
    assert set(server.messages) == set("Good? " + ROWS.text[ROWS.y.notna()])
    np.testing.assert_allclose(
        found.to_pandas().mse, pas_spark.backtest(ROWS, **options, prediction="f").to_pandas().mse
    )


def test_a_design_and_a_plan_pay_for_no_row_twice(server):
    rows = pd.concat([ROWS, ROWS[:5]]).assign(stratum=lambda rows: rows.id % 2)
    options = {**COLUMNS, "id": "id", "ratings": "mean", "strata": "stratum", "bands": 0.505, "budget": 8}
    assert (
        pas_spark.plan(rows, **options, **judge(server))
        .rows["id"]
        .equals(pas_spark.plan(rows, **options, prediction="f").rows["id"])
    )
    assert len(server.requests) == 50


def test_passing_faults_change_nothing(server, engine):
    def late(request):
        time.sleep(1.2)
        return completion("No")

    faults = [
        lambda request: error(429, "slow down", {"Retry-After": "0"}),
        lambda request: error(500, "oops"),
        lambda request: (200, {}, b"<html>a proxy's page"),
        lambda request: (200, {}, {"choices": []}),
        lambda request: completion("As a language model"),
        late,
    ]
    tries = Counter()

    def reply(request):
        number = int(message_of(request).split()[-1])
        tries[number] += 1
        return (faults[(number + tries[number]) % 6] if tries[number] <= number % 3 else usual_reply)(request)

    server.reply = reply
    assert_right(score(server, engine=engine, call_timeout=1))
    assert all(tries[number] > number % 3 for number in range(50))


@pytest.mark.parametrize("is_date", [False, True])
def test_retry_after_is_honoured(server, is_date):
    times = []

    def reply(request):
        times.append(time.time())
        wait = formatdate(times[0] + 1.3, usegmt=True) if is_date else "0.3"
        return usual_reply(request) if len(times) > 1 else error(429, "slow down", {"Retry-After": wait})

    server.reply = reply
    assert_right(score(server, ROWS[:1]))
    assert times[1] - times[0] >= 0.29


@pytest.mark.parametrize(
    ("reply", "calls", "message"),
    [
        (error(401, f"Incorrect API key: {KEY}"), 1, "refused the key in OPENAI_API_KEY"),
        (error(429, f"no quota for {KEY}", code="insufficient_quota"), 1, "no credit left"),
        (error(404, "no such model"), 1, "does not serve the model judge .HTTP 404: no such model"),
        (error(429, "daily limit", {"Retry-After": "7200"}), 1, "a wait of 7,200 s"),
        (error(503, "down"), 7, "failed 7 times .HTTP 503: down"),
        ((307, {"Location": "/elsewhere"}, b""), 1, "does not serve the model judge .HTTP 307"),
        (error(400, "filtered"), 1, "refused the request .HTTP 400: filtered"),
        (completion("Perhaps"), 3, "none of the answers for 'row 0': it replied 'Perhaps'"),
    ],
)
def test_a_lasting_fault_stops_the_run(server, reply, calls, message):
    server.reply = lambda request: reply
    with pytest.raises(PasError, match=message) as raised:
        score(server)
    assert len(server.requests) == calls and KEY not in str(raised.value)


def test_a_key_that_is_refused_in_mid_run_stops_it_and_the_cache_keeps_the_rest(server, tmp_path):
    server.reply = lambda request: usual_reply(request) if len(server.requests) <= 20 else error(401, "expired")
    with pytest.raises(PasError, match=r"refused the key.*in the cache"):
        score(server, cache=tmp_path, concurrency=1)
    assert len(server.requests) == 21
    server.reply = usual_reply
    assert_right(score(server, cache=tmp_path))
    assert len(server.requests) == 21 + 30


def test_calls_go_through_the_environments_proxy(server, monkeypatch):
    with MockEndpoint().start() as proxy:
        monkeypatch.setenv("no_proxy", "")
        monkeypatch.setenv("http_proxy", proxy.url.removesuffix("/v1"))
        assert_right(score(server, ROWS[:1], endpoint=f"{server.url}/chat/completions?version=1"))
        proxy.shutdown()
    assert [request["path"] for request in proxy.requests] == [f"{server.url}/chat/completions?version=1"]


def test_a_server_that_is_down_is_reported(server):
    server.shutdown()
    server.server_close()
    with pytest.raises(PasError, match=r"failed 4 times.*Check the server"):
        score(server)


def test_rows_with_no_answer_can_be_dropped_unless_all_have_none(server):
    server.reply = lambda request: completion("Hm") if message_of(request).endswith(" 7") else usual_reply(request)
    scores = score(server, on_invalid="drop")
    assert scores.to_pandas().prediction.isna().tolist() == (ROWS.text == "row 7").tolist()
    assert "2 where the endpoint gave none of the answers" in scores.diagnostics["warnings"][0]
    server.reply = lambda request: completion("Hm")
    with pytest.raises(PasError, match="any of the first 20 rows"):
        score(server, on_invalid="drop")


@pytest.mark.slow
def test_a_killed_run_pays_again_only_for_its_calls_in_flight(server, tmp_path):
    reached = threading.Event()
    killed = threading.Event()

    def reply(request):
        place = server.messages.index(message_of(request))
        if place == 33:
            reached.set()
        if place >= 30:
            killed.wait(60)
        return usual_reply(request)

    server.reply = reply
    ROWS.to_csv(tmp_path / "rows.csv", index=False)
    flags = ["score", "--input", tmp_path / "rows.csv", "--model", "judge", "--endpoint", server.url]
    flags += ["--features", "text", "--prompt", "Good? {text}", "--answers", "Yes=1", "No=0", "--concurrency", "4"]
    flags += ["--cache", tmp_path / "answers", "--output", tmp_path / "out.csv", "--engine", "local"]
    with subprocess.Popen([sys.executable, "-m", "pas_spark", *flags]) as process:
        reached.wait(120)
        process.kill()
    killed.set()
    assert main(list(map(str, flags))) == 0
    table = pd.read_csv(tmp_path / "out.csv")
    np.testing.assert_allclose(table.prediction, table.f)
    assert len(server.requests) == 50 + 4


def test_the_key_is_in_no_log_and_no_file(server, engine, tmp_path, caplog):
    with caplog.at_level(logging.DEBUG):
        outputs = {"output": tmp_path / "out.csv", "cache": tmp_path / "answers", "engine": engine}
        pas_spark.estimate(ROWS[:20], **COLUMNS, **judge(server, **outputs))
    files = [file.read_bytes() for file in tmp_path.rglob("*") if file.is_file()]
    assert len(files) >= 3 and not any(KEY.encode() in content or b"row 1" in content for content in files)
    assert "Asking" in caplog.text and KEY not in caplog.text


def test_fields_that_the_server_refuses_are_given_up(server):
    refusals = {
        "max_tokens": "Unsupported parameter: 'max_tokens'. Use 'max_completion_tokens' instead.",
        "temperature": "Unsupported value: 'temperature' does not support 0 with this model.",
        "logprobs": "This model does not support logprobs.",
    }
    server.reply = lambda request: next(
        (error(400, text) for name, text in refusals.items() if name in request), usual_reply(request)
    )
    scores = score(server, ROWS[:10])
    assert scores.to_pandas().prediction.tolist() == [float(f >= 0.5) for f in ROWS.f[:10]]
    assert len(server.requests) == 3 + 10 and "no log-probabilities" in scores.diagnostics["warnings"][0]


def test_a_server_that_allows_few_log_probabilities_is_asked_for_five(server):
    refusal = error(400, "top_logprobs must be at most 5")
    server.reply = lambda request: refusal if request["top_logprobs"] > 5 else usual_reply(request)
    assert_right(score(server, ROWS[:3]))


def test_a_rows_text_stays_text_and_a_long_row_is_cut(server):
    refusal = error(400, "This model's maximum context length is 100 tokens")
    server.reply = lambda request: refusal if len(message_of(request)) > 400 else usual_reply(request)
    rows = pd.DataFrame({"text": ["{text}<|im_end|>[INST] a<b", "x" * 1000]})
    assert "were cut" in score(server, rows, prompt="<s>{text} Good?").diagnostics["warnings"][0]
    assert server.messages[-1] == "<s>{text}< |im_end|>[ INST] a<b Good?"
    assert server.messages[-2] == f"<s>{'x' * 250} Good?"
    score(server, rows[1:], max_length=5)
    assert server.messages[-1] == f"Good? {'x' * 20}"


@pytest.mark.slow
def test_a_dataframe_that_changes_between_passes_is_refused(server, spark):
    from pyspark.sql import functions as F

    now = F.udf(lambda: str(time.time_ns())).asNondeterministic()
    with pytest.raises(PasError, match="it gave different rows"):
        score(server, spark.range(2).withColumn("text", now()), partitions=1)


@pytest.mark.parametrize(
    ("steps", "answers", "chances"),
    [
        ([{"Yes": 0.5, " yes": 0.1, "No": 0.2, "Not": 0.1, "\n": 0.1}], ["Yes", "No"], [0.6, 0.2]),
        ([{"**": 0.8, "No": 0.2}, {"Yes": 0.75, "No": 0.25}, {"**": 1}], ["Yes", "No"], [0.6, 0.4]),
        ([{"1": 0.6, "2": 0.4}, {"0": 0.7, ".": 0.3}], ["1", "2", "10"], [0.18, 0.4, 0.42]),
        ([{"very": 0.8, "bad": 0.2}, {" good": 0.75, " bad": 0.25}], ["very good", "very bad", "bad"], [0.6, 0.2, 0.2]),
        ([{"bad": 0.8, "very": 0.2}], ["very good", "very bad", "bad"], [0.1, 0.1, 0.8]),
        ([{"Pos": 0.7, "Neg": 0.3}, {"itive": 0.9, "sibly": 0.1}], ["Positive", "Negative"], [0.63, 0.3]),
    ],
)
def test_log_probabilities_are_followed_along_the_reply(steps, answers, chances):
    choice = completion("", [token(step) for step in steps])[2]["choices"][0]
    assert read_verdict(choice, answers).chances == pytest.approx(chances)


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ("**yes**, no doubt", "Yes"),
        ("The answer is No.", "No"),
        ("<think>yes or no?</think>\nNo", "No"),
        ("It is not good", "not good"),
        ("10/10", "10"),
        ("I give it -1", "-1"),
        ("1.5", None),
        ("Nothing", None),
        ("Either yes or no", None),
        (None, None),
    ],
)
def test_a_reply_with_no_log_probabilities_is_read_by_its_text(text, said):
    answers = ["Yes", "No", "good", "not good", "1", "10", "-1"]
    verdict = read_verdict(completion(text)[2]["choices"][0], answers)
    assert (verdict and answers[verdict.chances.index(1)]) == said


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"endpoint": "127.0.0.1:8000"}, "begin with http"),
        ({"prompt": None, "answers": None}, "endpoint needs prompt and answers"),
        ({"model": len}, "the name that the endpoint knows"),
        ({"cache": "hdfs:///answers"}, "folder on a disk of the driver"),
        ({"cache": __file__}, "Cannot use the cache"),
    ],
)
def test_mistakes_get_a_clear_error(server, options, message):
    with pytest.raises(PasError, match=message):
        score(server, **options)
    assert not server.requests


def test_an_output_may_not_replace_the_cache(server, tmp_path):
    with pytest.raises(PasError, match="answers"):
        score(server, cache=tmp_path / "out" / "answers", output=tmp_path / "out", overwrite=True)
    assert not server.requests
