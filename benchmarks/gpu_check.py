"""Compares a GPU with the CPU and then measures it, in under ten minutes and with no data.

The checks run in a process of their own, which is replaced after a failure. So an error that spoils the CUDA
context, a crash or a hang costs only one row of the report.
"""

import argparse
import importlib
import multiprocessing
import os
import signal
import time
import traceback
from collections import Counter
from collections.abc import Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

SUITES = ("gpu_comparisons", "gpu_measurements")  # each has `checks(device, is_rehearsal)`
SECONDS_IN_ALL, SECONDS_FOR_ONE = 540, 180


class Outcome(NamedTuple):
    status: str  # ok, FAILED or skipped
    result: str
    details: str = ""


class Worker:
    """Starts on first use, and again after `stop`."""

    def __init__(self) -> None:
        self._pool: ProcessPoolExecutor | None = None

    def call(self, limit: float, *call: Any) -> Any:
        if self._pool is None:
            self._pool = ProcessPoolExecutor(1, multiprocessing.get_context("spawn"))
            self._pid = self._pool.submit(os.getpid).result()
        future = self._pool.submit(*call)
        try:
            return future.result(limit)
        finally:
            if not future.done():
                os.kill(self._pid, signal.SIGKILL)

    def stop(self) -> None:
        if self._pool is not None:
            self._pool.shutdown()
        self._pool = None


def _describe(bench: tuple[str, bool]) -> str:
    """This and the next two run in the worker, so that only it imports torch."""
    from gpu_workloads import describe_machine

    return describe_machine(*bench)


def _names(suite: str, bench: tuple[str, bool]) -> list[str]:
    return list(importlib.import_module(suite).checks(*bench))


def _run(suite: str, bench: tuple[str, bool], name: str) -> Outcome:
    try:
        return Outcome("ok", importlib.import_module(suite).checks(*bench)[name]())
    except ModuleNotFoundError as error:
        if error.name != "pywt":  # the one package that a bare PyTorch image lacks, and few checks need
            raise
        return Outcome("skipped", "PyWavelets is not installed")


def outcomes(
    worker: Worker, suites: Sequence[str], bench: tuple[str, bool], deadline: float, limit: float
) -> Iterator[tuple[str, Outcome]]:
    """Of every check, whatever becomes of the others. `limit` is the most seconds that one may take."""
    named = [(suite, name) for suite in suites for name in worker.call(SECONDS_FOR_ONE, _names, suite, bench)]
    for suite, name in named:
        if (allowed := min(limit, deadline - time.monotonic())) <= 0:
            yield name, Outcome("FAILED", "No time was left for it")
            continue
        try:
            outcome = worker.call(allowed, _run, suite, bench, name)
        except TimeoutError:
            outcome = Outcome("FAILED", f"Stopped after {allowed:.0f} s")
        except Exception as error:
            cause = "".join(str(error).splitlines()[:1])[:200]
            outcome = Outcome("FAILED", f"{type(error).__name__}: {cause}", traceback.format_exc())
        if outcome.status == "FAILED":
            worker.stop()
        yield name, outcome


def report(machine: str, rows: Sequence[str], found: dict[str, Outcome]) -> str:
    counts = Counter(each.status for each in found.values())
    summary = ", ".join(f"{counts[status]} {status}" for status in ("ok", "FAILED", "skipped"))
    table = ["| Check | Status | Result | Seconds |", "| --- | --- | --- | --- |", *rows]
    failures = [f"## {name}\n\n```\n{each.details}```" for name, each in found.items() if each.details]
    return "\n\n".join(["# GPU check", machine, f"{summary}.", "\n".join(table), *failures]) + "\n"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", help="the default is cuda, or cpu in a rehearsal")
    parser.add_argument("--rehearse", action="store_true", help="use tiny scans, to try the check itself")
    parser.add_argument("--report", type=Path, default=Path("results/gpu_check.md"))
    arguments = parser.parse_args()
    bench = (arguments.device or ("cpu" if arguments.rehearse else "cuda"), arguments.rehearse)
    worker, deadline = Worker(), time.monotonic() + SECONDS_IN_ALL
    try:
        machine = worker.call(SECONDS_FOR_ONE, _describe, bench)
    except ValueError as error:
        raise SystemExit(f"{error} To try the check without a GPU, give --rehearse.") from error
    print(machine, flush=True)
    arguments.report.parent.mkdir(parents=True, exist_ok=True)
    rows, found, last = [], {}, time.monotonic()
    for name, outcome in outcomes(worker, SUITES, bench, deadline, SECONDS_FOR_ONE):
        result, now = outcome.result.replace("|", "/"), time.monotonic()
        rows.append(f"| {name} | {outcome.status} | {result} | {now - last:.1f} |")
        found[name], last = outcome, now
        print(rows[-1], flush=True)
        arguments.report.write_text(report(machine, rows, found), encoding="utf-8")
    worker.stop()
    print(f"wrote {arguments.report}")
    raise SystemExit(int(any(each.status == "FAILED" for each in found.values())))


if __name__ == "__main__":
    main()
