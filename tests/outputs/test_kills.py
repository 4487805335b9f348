import json
import sys

import pytest

from tests.helpers import run

slow = pytest.mark.slow


@pytest.mark.parametrize(
    ("name", "run_id", "exchange"),
    [
        ("out", "a", "yes"),
        ("out", "", "yes"),
        pytest.param("out", "", "no", marks=slow),
        pytest.param("out.csv", "a", "yes", marks=slow),
        pytest.param("out.csv", "", "yes", marks=slow),
        pytest.param("out.delta", "a", "yes", marks=slow),
    ],
)
def test_a_writer_killed_at_any_step_leaves_the_old_rows_or_the_new(tmp_path, name, run_id, exchange):
    printed = run(sys.executable, "-m", "tests.outputs.kill_each_step", tmp_path / "w", name, run_id, exchange).stdout
    after_kill, after_rerun = zip(*map(json.loads, printed.splitlines()), strict=True)
    old, new = ([size + 2 * bool(run_id), None if "." in name else size] for size in (5, 3))
    # Without an atomic exchange there is one moment at which the old folder is only under another name.
    assert after_kill.count("aside") <= (exchange == "no")
    assert all(state in (old, new, "aside") for state in after_kill) and after_kill[0] == old and after_kill[-1] == new
    assert len(after_kill) > 3 and all(state == new for state in after_rerun)
