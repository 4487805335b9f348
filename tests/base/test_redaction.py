import numpy as np
import pyarrow as pa
import pytest

from pas_spark.base.errors import PasError, first_line, listed, redact
from pas_spark.base.task_report import TaskReport, WarningRaised

LEAKS = [
    "https://ann:hunter2@host/a.png",
    "ftp://ann@example.org:hunter2@host/a",
    "s3a://AKIA:ab/hunter2+c@bucket/rows",
    "https://ann:p@ss?hunter2#x@host/a",
    "https://ann:my hunter2 phrase@host/a",
    "postgresql://:hunter2@host:5432/db",
    "https://hunter2@host/repo",
    "/home/https:/ann:hunter2@host/a.png",
    "no such bucket 'ann:hunter2@host/a.png'",
    "abfss://box@account.dfs.core.windows.net/a?sv=1&sig=hunter2",
    "https://host/my photo.png?X-Amz-Signature=hunter2",
    "https://host/a#access_token=hunter2",
    "sc://host:443/;use_ssl=true;token=hunter2",
    "host=db user=ann password=hunter2",
    "AccountName=a;AccountKey=hunter2==;EndpointSuffix=x",
    "{'Authorization': 'Bearer hunter2'}",
]


@pytest.mark.parametrize("text", LEAKS)
def test_a_credential_is_hidden(text):
    assert "hunter2" not in str(PasError(f"Cannot read {text}."))
    assert redact(redact(text)) == redact(text)


@pytest.mark.parametrize(
    "text",
    [
        "abfss://box@account.dfs.core.windows.net/rows/day=1",
        "hdfs://namenode:8020/rows, owned by ann@example.org",
        "s3://bucket: denied to ann@example.org",
        "/rows/token=the/part-0.parquet",
        "table:main.reviews",
    ],
)
def test_text_with_no_credential_is_unchanged(text):
    assert redact(text) == text


@pytest.mark.parametrize("padding", range(0, 320, 20))
def test_a_password_is_hidden_wherever_an_example_is_cut(padding):
    url = f"https://{'u' * padding}:{'hunter2' * 6}@host/a.png"
    report = TaskReport()
    report.add_invalid("the image cannot be read", np.array([True]), pa.array([url]), detail=f"({url})")
    report.add(WarningRaised(url))
    shown = [report.describe_invalid(), *report.warnings(), listed([url]), first_line(OSError(url))]
    assert not any("hunter" in text for text in shown)
