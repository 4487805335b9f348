"""Checking and tuning the graph of an exported model."""

from typing import Any

import torch

from pas_spark.base.errors import PasError

_aten = torch.ops.aten
# Their output is always new memory, never a view of an input or a weight.
_FRESH = {_aten.linear.default, _aten.addmm.default, _aten.conv1d.default, _aten.conv2d.default}


def check_eval_mode(graph: Any, name: str) -> None:
    """A graph cannot be switched to eval mode, and each prediction would be random or depend on its batch."""
    for node in graph.nodes:
        names = [argument.name for argument in getattr(getattr(node.target, "_schema", None), "arguments", [])]
        given = dict(zip(names, node.args, strict=False)) | node.kwargs
        if (given.get("train") is True and given.get("p", given.get("dropout"))) or (
            given.get("training") is True and given.get("running_mean") is not None
        ):
            raise PasError(f"{name} was exported in training mode. Call model.eval(), and export it again.")


def activate_in_place(module: Any) -> Any:
    """Let a ReLU overwrite a layer's output that nothing else reads. The values are the same, in half the memory."""
    for node in module.graph.nodes:
        if node.target is _aten.relu.default and node.args[0].target in _FRESH and len(node.args[0].users) == 1:
            node.target = _aten.relu_.default
    module.recompile()
    return module
