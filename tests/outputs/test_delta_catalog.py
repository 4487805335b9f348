from tests.outputs.test_delta import on_sail, read, write
from tests.outputs.test_writes import runs

pytestmark = on_sail


def test_reruns_in_a_delta_catalog_table(spark, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for problems, run_id in ((5, "a"), (4, "b"), (3, "a")):
        write(problems, "table:delta_reruns", "spark", run_id=run_id)
    details = {row[0]: row[1] for row in spark.sql("DESCRIBE TABLE EXTENDED delta_reruns").collect()}
    assert runs(read(details["Location"])) == {"a": 3, "b": 4}
    assert spark.table("delta_reruns_diagnostics").count() == 2
