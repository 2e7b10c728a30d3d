"""Check the library on a GPU against the CPU, time it there, and write JSON as it goes.

It needs only the library's own dependencies, and no network. With no GPU it runs the same
steps at a small size. The exit status is 1 if a check fails, a step is cut short, or a
"Must" is missed.
"""

import argparse
import json
import os
import shutil
import sys
import time
from concurrent.futures import ThreadPoolExecutor, as_completed
from pathlib import Path

import numpy as np

from jaxsrf._base.atomic import atomic_path

from ..speed import report
from .checks import CHECKS, EXACT, Finding
from .step import Step
from .timings import TIMINGS

STEPS = [*CHECKS, *TIMINGS]
_MOST_AT_ONCE = 8  # processes, each of which holds part of the card's memory
_CHECKING_SHARE = 0.6  # of the time, if there are timings too


def judge(step, findings, references):
    """A row for each finding, with its largest gap as a share of the expected values."""
    if isinstance(findings, str) or isinstance(references, str):
        why = findings if isinstance(findings, str) else f"on the CPU, {references}"
        yield {"step": step.name, "precision": step.precision, "error": why, "ok": False}
        return
    for own, reference in zip(findings, references, strict=True):
        name, found, tolerances, expected, source = Finding(*own)
        found = np.asarray(found, float)
        expected = np.asarray(
            Finding(*reference).found if expected is None else expected, float
        )
        gap = float(np.abs(found - expected).max() / np.abs(expected).max())
        yield {
            "step": step.name,
            "precision": step.precision,
            "name": name,
            "against": source,
            "gap": gap if np.isfinite(gap) else None,
            "tolerance": tolerances[step.precision],
            "ok": gap <= tolerances[step.precision],
        }


def check(names, small, deadline):
    """The rows of each check in each precision. The processes run side by side."""
    with ThreadPoolExecutor(min(os.cpu_count() or 1, _MOST_AT_ONCE)) as pool:
        pending = {}
        for name in names:
            reference = pool.submit(Step(name, small, reference=True).launch, deadline)
            for step in (Step(name, small, precision) for precision in EXACT):
                pending[pool.submit(step.launch, deadline)] = step, reference
        for findings in as_completed(pending):
            step, reference = pending[findings]
            yield list(judge(step, findings.result(), reference.result()))


def describe(rows):
    """One step's rows, in a line and one more for each failure."""
    failures = [row for row in rows if not row["ok"]]
    head = f"{rows[0]['step']}, {rows[0]['precision']}"
    lines = [f"{head}: {len(rows) - len(failures)} of {len(rows)} passed"]
    for row in failures:
        text = "{name} is {gap} from {against}, over {tolerance}"
        lines.append("  FAILED: " + (row.get("error") or text.format(**row)))
    return "\n".join(lines)


def parse(arguments):
    parser = argparse.ArgumentParser(prog="python -m benchmarks.gpu", description=__doc__)
    parser.add_argument("steps", nargs="*", help=f"any of {', '.join(STEPS)}; or all")
    parser.add_argument("--output", type=Path, default=Path("output/gpu.json"))
    parser.add_argument("--seconds", type=float, default=465, help="the most that it takes")
    options = parser.parse_args(arguments)
    if unknown := set(options.steps) - set(STEPS):
        parser.error(f"unknown steps {sorted(unknown)}; choose from {', '.join(STEPS)}")
    if not 0 < options.seconds < 86_400:
        parser.error(
            f"--seconds is {options.seconds}, but must be positive and under a day"
        )
    return options.steps or STEPS, options.output, options.seconds


def main(arguments=None):
    start = time.monotonic()
    names, output, seconds = parse(arguments)
    checks, timings = ([n for n in kind if n in names] for kind in (CHECKS, TIMINGS))
    machine = Step("machine", True).launch(start + seconds)
    if isinstance(machine, str):
        print(f"JAX did not start: {machine}", file=sys.stderr)
        return 1
    small = machine["platform"] == "cpu"
    if small and shutil.which("nvidia-smi") and os.environ.get("JAX_PLATFORMS") != "cpu":
        print(
            "This machine has NVIDIA's driver, but JAX found no GPU. Install its CUDA "
            "build, or set JAX_PLATFORMS=cpu to run on the CPU.",
            file=sys.stderr,
        )
        return 1
    print("No GPU: small sizes, on the CPU." if small else f"On {machine['device']}.")
    record = {"format_version": 1, "machine": machine, "checks": [], "rows": [], "ok": None}

    def save(**changes):
        record.update(changes, seconds=time.monotonic() - start)
        with atomic_path(output) as path:
            path.write_text(json.dumps(record, indent=1))

    def note(rows):
        print(describe(rows), flush=True)
        save(checks=record["checks"] + rows)

    output.parent.mkdir(parents=True, exist_ok=True)
    save()
    for rows in check(checks, small, start + seconds * (_CHECKING_SHARE if timings else 1)):
        note(rows)
    for done, name in enumerate(timings):  # alone on the device, with equal shares of time
        step, now = Step(name, small), time.monotonic()
        rows = step.launch(now + (start + seconds - now) / (len(timings) - done))
        if isinstance(rows, str):
            note(list(judge(step, rows, [])))
        else:
            save(rows=record["rows"] + rows)

    fast = all(report.meets(row, "must") for row in record["rows"])
    save(ok=fast and all(row["ok"] for row in record["checks"]))
    if record["rows"]:
        print("\n" + report.table(record["rows"]) + "\n")
    print(
        f"{'Passed' if record['ok'] else 'FAILED'} in {record['seconds']:.0f} s: {output}"
    )
    return 0 if record["ok"] else 1


if __name__ == "__main__":
    sys.exit(main())
