"""A file of finished trials, one line each, so that a long study can be stopped and resumed."""

import json
from pathlib import Path


def run(name, trial, count, first=0):
    """`trial(seed)` for `count` seeds from the `first`, skipping those already done."""
    path = Path("m2m_output") / f"{name}.jsonl"
    path.parent.mkdir(exist_ok=True)
    lines = path.read_text().splitlines() if path.exists() else []
    # A line cut short by a kill is left behind, and its trial runs again.
    rows = {row["seed"]: row for row in (json.loads(line) for line in lines if line.endswith("}"))}
    for seed in range(first, first + count):
        if seed not in rows:
            rows[seed] = {"seed": seed} | trial(seed)
            with path.open("a") as file:
                file.write("\n" + json.dumps(rows[seed]))
    return [rows[seed] for seed in range(first, first + count)]
