"""Keeping a run on disk as it proceeds, and going on from what is there."""

import time
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

from coclust_ppl import _storage
from coclust_ppl._data.dataset import Dataset
from coclust_ppl._results import records
from coclust_ppl._run.history import History
from coclust_ppl._run.request import Request
from coclust_ppl._run.runner import Runner
from coclust_ppl._storage import Record
from coclust_ppl._storage.format2 import fingerprint
from coclust_ppl.models.errors import InputError

# Between two writes: at least this many seconds, and this many times as long as a write takes.
LEAST_GAP, GAP_PER_WRITE = 1.0, 20


def with_checkpoint(
    path: Any, model: Any, dataset: Dataset, runner: Runner
) -> tuple[Dataset, Runner]:
    """The runner, writing to ``path``, and going on from any run of that call found there.

    Such a run keeps its prior, so the data come back with the family as it was bound then.

    A checkpoint is a saved fit without its posterior, which would take far longer to write.
    """
    dataset.held("checkpoint=")
    path, due, inputs = _storage.writable(path), 0.0, records.of_inputs(model, dataset)
    request = runner.request
    if path.exists():
        found, saved = _found(path, _call(inputs, request))
        dataset = dataset.with_schema(
            family=saved.family, coding=saved.schema.coding, reason=saved.schema.reason
        )
        dataset = replace(dataset, features=saved.features or dataset.features)
        inputs = records.of_inputs(model, dataset)
        runs = filter(None, (request.earlier, found))
        request = replace(request, earlier=max(runs, key=lambda run: len(run.objective)))

    def write(history: Callable[[], History]) -> None:
        nonlocal due
        if (began := time.monotonic()) >= due:
            _storage.write(inputs | records.of_state(history()), path)
            due = time.monotonic() + max(LEAST_GAP, GAP_PER_WRITE * (time.monotonic() - began))

    return dataset, replace(runner, request=request, checkpoint=write)


def _found(path: Path, asked: dict[str, str]) -> tuple[History, Dataset]:
    """Any other file is refused, because it would be overwritten."""
    record = records.read(path)
    with _storage.reading(path):
        history = records.as_history(record)
        data = records.as_data(record["data"], records.as_family(record["family"]))
        held = _call(record, Request.after(history)) if history.chains else {}
    if held != asked:
        differing = next(name for name in asked if held.get(name) != asked[name])
        raise InputError(
            f"{path.name} holds a run that differs from this one in its {differing}. "
            "Give another checkpoint, or delete that file."
        )
    return history, data


def _call(record: Record, request: Request) -> dict[str, str]:
    """All that decides a run's course."""
    data = record["data"]
    names = [data[name] for name in ("row_names", "col_names", "categories")]
    cells = [data.get(name) for name in ("rows", "cols", "values", "absent")]
    parts = {
        "data": (cells, [None if index is None else index.tolist() for index in names]),
        # Principal components can differ in their last digits between processors.
        "features": [
            None if x is None or x["side"] is None else x["side"].round(4) + 0.0
            for x in data["features"] or (None, None)
        ],
        "model": record["model"],
        "options": request.given,
    }
    parts |= {name: getattr(request, name) for name in ("method", "seed", "chains")}
    return {name: fingerprint(part) for name, part in parts.items()}
