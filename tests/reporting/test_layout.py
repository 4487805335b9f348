"""The report in a real browser, on a desk and on a phone."""

import numpy as np
import pandas as pd
import pytest

import pas_spark

# Every line of text that is shown must lie within the window and its own box, and over no other.
FAULTS = """
document.querySelectorAll("details").forEach((one) => (one.open = !one.querySelector("pre")));
const width = document.documentElement.clientWidth, faults = [], lines = [];
if (document.documentElement.scrollWidth > width) faults.push("sideways scroll");
const walker = document.createTreeWalker(document.querySelector("main"), NodeFilter.SHOW_TEXT);
while (walker.nextNode()) {
  const node = walker.currentNode, range = document.createRange(), text = node.data.trim().slice(0, 40);
  if (!text || node.parentElement.closest("pre")) continue;
  let box = node.parentElement;
  while (getComputedStyle(box).display === "inline") box = box.parentElement;
  const own = (box.closest(".cell") || box).getBoundingClientRect();
  range.setStart(node, 0);
  range.setEnd(node, node.data.trimEnd().length);
  for (const line of range.getClientRects()) {
    const isCut = line.left < Math.max(own.left - 2, 0) || line.right > Math.min(own.right + 6, width);
    if (isCut) faults.push(`cut: ${text}`);
    lines.push({ node, text, line });
  }
}
lines.sort((a, b) => a.line.top - b.line.top);
lines.forEach((a, index) => {
  for (let next = index + 1; next < lines.length && lines[next].line.top < a.line.bottom - 3; next++) {
    const b = lines[next], shared = Math.min(a.line.right, b.line.right) - Math.max(a.line.left, b.line.left);
    if (a.node !== b.node && shared > 2) faults.push(`overlap: ${a.text} and ${b.text}`);
  }
});
return faults.slice(0, 5);
"""
AWKWARD = [
    "東京都千代田区の利用者からの報告",
    "تقارير المستخدمين في القاهرة",
    "W" * 150,
    *(f"example-org/a-very-long-family-of-chat-models-{size}-instruct-2026-12-01" for size in ("3b", "8b", "70b")),
    "दिल्ली",
    "🙂",
]


def crossed(first, second, scale=1.0, rows_each=12):
    rng = np.random.default_rng(0)
    a, b = np.divmod(np.arange(len(first) * len(second) * rows_each) // rows_each, len(second))
    y = scale * (3 + rng.normal(size=len(first))[a] + rng.normal(size=len(second))[b] + rng.normal(size=len(a)))
    columns = {"system": np.array(first)[a], "task": np.array(second)[b], "judge": y + scale * rng.normal(size=len(a))}
    return pd.DataFrame(columns | {"y": np.where(np.arange(len(a)) % 2, np.nan, y)})


CASES = {
    "3": lambda: (crossed(AWKWARD[:3], ["a"]), "system"),
    "3, huge": lambda: (crossed(list("abc"), ["a"], scale=1e10), "system"),
    "64 by one key": lambda: (crossed([f"system {n}" for n in range(64)], ["a"], scale=1e7), "system"),
    "8 by 8, long names": lambda: (crossed(AWKWARD, AWKWARD[::-1]), ["system", "task"]),
    "16 by 4": lambda: (
        crossed([f"M{n}" for n in range(16)], ["coherence", "consistency", "fluency", "relevance"]),
        ["system", "task"],
    ),
    "20 by 20, small": lambda: (
        crossed([f"M{n}" for n in range(20)], [f"task {n}" for n in range(20)], 1e-5),
        ["system", "task"],
    ),
    "100,000": lambda: (crossed(range(1000), range(100), rows_each=4), ["system", "task"]),
}


@pytest.mark.parametrize("case", [pytest.param(c, marks=[pytest.mark.slow] * (c == "100,000")) for c in CASES])
def test_nothing_is_cut_or_overlaps(browser, tmp_path, case):
    rows, by = CASES[case]()
    pas_spark.estimate(rows, by=by, label="y", prediction="judge", report=tmp_path / "report.html")
    for width in (1280, 860, 390):
        metrics = {"width": width, "height": 900, "deviceScaleFactor": 1, "mobile": False}
        browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", metrics)
        browser.get((tmp_path / "report.html").as_uri())
        assert browser.execute_script("return innerWidth") == width
        assert browser.execute_script(FAULTS) == [], width
        assert browser.execute_script("return performance.getEntriesByType('resource').length") == 0
        assert browser.get_log("browser") == []
    browser.execute_cdp_cmd("Emulation.clearDeviceMetricsOverride", {})
    if len(names := set(rows.system.astype(str))) <= 100:
        board = browser.find_element("css selector", ".leaderboard")
        assert {one.get_attribute("textContent") for one in board.find_elements("class name", "name")} == names
