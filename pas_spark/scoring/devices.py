"""Which device a task scores on."""

import os
from collections.abc import Callable
from dataclasses import dataclass

from pas_spark.base.errors import PasError
from pas_spark.base.logs import log


def _nothing_shipped(name: str) -> str | None:
    return name if os.path.exists(name) else None


@dataclass(frozen=True)
class TaskResources:
    """What the scheduler gave a task."""

    gpus: tuple[str, ...] = ()
    partition: int = 0
    find_shipped: Callable[[str], str | None] = _nothing_shipped
    log_progress: Callable[[str], object] = log.info


def choose_device(requested: str, visible: int, resources: TaskResources) -> str:
    """Spark masks no cards, so a bare "cuda" would put every task on card 0. Other platforms renumber from 0."""
    if requested == "cpu":
        return "cpu"
    if visible == 0:
        if requested == "cuda":
            raise PasError(
                "device is cuda, but torch sees no GPU here. "
                "Use GPU executors and a CUDA build of torch, or --device auto."
            )
        if resources.gpus:
            log.warning(
                "Spark gave this task GPU %s, but torch sees no GPU, so it scores on the CPU.", resources.gpus[0]
            )
        return "cpu"
    if visible == 1:
        return "cuda:0"
    if not resources.gpus:
        return f"cuda:{resources.partition % visible}"
    address = resources.gpus[0]
    if address.isdigit() and int(address) < visible:
        return f"cuda:{address}"
    masked = os.environ.get("CUDA_VISIBLE_DEVICES", "").split(",")
    if address in masked:
        return f"cuda:{masked.index(address)}"
    raise PasError(f"Spark gave this task GPU {address}, but torch sees {visible} cards. Check the discovery script.")
