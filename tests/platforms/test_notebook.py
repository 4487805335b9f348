"""The notebook in a real Jupyter kernel, on Sail. Only Databricks' widgets and display functions are stood in for."""

import html
import re

import pandas as pd
import pytest

from tests.conftest import KIND
from tests.helpers import ROOT, assert_same, estimates, make_rows

pytestmark = [pytest.mark.slow, pytest.mark.skipif(KIND != "sail", reason="the sail environment has the kernel")]
WORKSPACE = """
import sys
from types import SimpleNamespace
from IPython.display import HTML, display
from pysail.spark import SparkConnectServer
from pyspark.sql import SparkSession

server = SparkConnectServer("127.0.0.1")
server.start()
spark = SparkSession.builder.remote(f"sc://127.0.0.1:{server.listening_address[1]}").getOrCreate()
spark.read.parquet(FOLDER + "/rows.parquet").createTempView("items")
values = {"table": "items", "by": "g", "label": "y", "prediction": "f"}
widgets = SimpleNamespace(text=lambda name, default, label: values.setdefault(name, default), get=values.get)
sys.modules["databricks.sdk.runtime"] = SimpleNamespace(
    spark=spark,
    dbutils=SimpleNamespace(widgets=widgets),
    display=lambda frame, show=display: show(frame.toPandas()),
    displayHTML=lambda page, show=display: show(HTML(page)),
)
"""


def test_its_cells_run_and_a_report_shows_as_a_page(tmp_path):
    import nbclient
    import nbformat

    make_rows().to_parquet(tmp_path / "rows.parquet")
    cells = (ROOT / "jobs/databricks/notebook.py").read_text().split("# COMMAND ----------")
    cells = [f"FOLDER = {str(tmp_path)!r}\n{WORKSPACE}", *cells, "result.write('out.csv')", "result.report()"]
    notebook = nbformat.v4.new_notebook(cells=[nbformat.v4.new_code_cell(cell) for cell in cells])
    nbclient.execute(notebook, cwd=str(tmp_path), timeout=600, startup_timeout=300)

    shown = [output.data for cell in notebook.cells for output in cell.outputs if "text/html" in output.get("data", {})]
    assert "p0011" in shown[0]["text/html"] and shown[1]["text/html"].startswith("<!doctype html>")
    in_frame = re.fullmatch(r'<iframe srcdoc="([^"]*)".*', shown[-1]["text/html"])
    assert html.unescape(in_frame[1]).startswith("<!doctype html>") and "<html" not in shown[-1]["text/plain"]
    assert_same(pd.read_csv(tmp_path / "out.csv"), estimates(make_rows()))
