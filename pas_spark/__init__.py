"""Each group's mean from a few gold labels and many predictions.

>>> import pyarrow as pa, pas_spark
>>> rows = pa.table({"g": ["a"] * 4, "y": [1.0, 3.0, None, None], "f": [0.0, 2.0, 2.0, 4.0]})
>>> pas_spark.estimate(rows, by="g", label="y", prediction="f", method="ppi").to_arrow()["estimate"].to_pylist()
[4.0]
"""

import sys
from importlib import import_module
from typing import TYPE_CHECKING, Any

from pas_spark.base.errors import ChangeFound, PasError
from pas_spark.base.version import __version__

if TYPE_CHECKING:
    from pas_spark.api import backtest, estimate, load_summary, plan, refresh, score, summarize
    from pas_spark.outputs.folders import read_diagnostics
    from pas_spark.results.backtest import Backtest
    from pas_spark.results.plan import Plan
    from pas_spark.results.result import Result
    from pas_spark.results.scores import Scores
    from pas_spark.scoring.spec import Model
    from pas_spark.summary import Summary

__all__ = [
    "Backtest", "ChangeFound", "Model", "PasError", "Plan", "Result", "Scores", "Summary", "__version__",
    "backtest", "estimate", "load_summary", "plan", "read_diagnostics", "refresh", "score", "summarize",
]  # fmt: skip

# Every Spark worker imports this package, and does not need SciPy.
_HOMES = {
    "Backtest": "results.backtest",
    "Model": "scoring.spec",
    "Plan": "results.plan",
    "Result": "results.result",
    "Scores": "results.scores",
    "Summary": "summary",
    "read_diagnostics": "outputs.folders",
}

# Tracebacks of release 0.1.0 showed the public names in these modules, so programs may import them from there.
_FORMER_MODULES = ("backtesting", "errors", "planning", "result", "scores", "version")
sys.modules.update({f"{__name__}.{module}": sys.modules[__name__] for module in _FORMER_MODULES})


def _import_on_first_use(name: str) -> Any:
    if name in _FORMER_MODULES:
        return sys.modules[__name__]
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES.get(name, 'api')}"), name)


if not TYPE_CHECKING:  # a type checker that saw this would accept any misspelt name
    __getattr__ = _import_on_first_use


def __dir__() -> list[str]:
    return __all__
