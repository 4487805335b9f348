import sys

from tests.helpers import run

REPLACED = """
import gc, weakref
from pas_spark.engines.spark.process_tuning import tuned

class Cyclic:
    def __init__(self):
        self.me = self

with tuned("first"):
    model = Cyclic()
watch = weakref.ref(model)
print(gc.get_freeze_count() > 0)
with tuned("second"):
    del model
print(watch() is None)
"""


def test_a_frozen_model_is_freed_when_another_replaces_it():
    assert run(sys.executable, "-c", REPLACED).stdout.split() == ["True", "True"]
