"""Time and memory at large sizes, each in a fresh process."""

import io
import json
import tempfile
import zipfile
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

from bm_env.arrays import Floats
from experiments.benchmarks.timing import Measurement, command_seconds, in_fresh_python, under

_SIZES = (10**5, 10**6)
_TYPES = 1000
_REPEATS = 3
_CHILD = """
import json, sys, time
import bm_env, solvers
{setup}
began = time.perf_counter()
{work}
took, peak = time.perf_counter() - began, float("nan")
if sys.platform == "linux":
    peak = int(open("/proc/self/status").read().split("VmHWM:")[1].split()[0]) * 1024 / 1e9
print(json.dumps([took, peak]))
"""
_LADDER = "from experiments.benchmarks.solving import ladder; solvers.solve(ladder(100))"
_PORTFOLIO = """
types = [bm_env.DriverType(weight=1, frequency=0.02 + i / 3000, interest=0.01 + i % 37 / 400, {})
         for i in range({})]
scenario = bm_env.load_scenario("belgium").replace(population=types)
solvers.portfolio(scenario), solvers.portfolio(scenario, "always")
"""


def _measure(work: str, setup: str = "", repeats: int = 1) -> list[float]:
    """Seconds, and the process's peak memory in GB (on Linux)."""
    code = _CHILD.format(setup=setup, work=work)
    return min(json.loads(in_fresh_python("-c", code)) for _ in range(repeats))


def _both(work: str, measured: list[float], time: float, memory: float) -> Iterator[Measurement]:
    yield under(work, "s", measured[0], time)
    yield under(work, "GB", measured[1], memory)


def rows() -> Iterator[Measurement]:
    for command in ("--help", "solve spain"):
        took = command_seconds(command)
        yield Measurement(f"bm-env {command}", "s", took, target="about 1", met=took < 1.5)

    small, large = (_measure(f"solvers.solve(ladder({n}))", _LADDER, _REPEATS) for n in _SIZES)
    yield from _both("build and solve a million states", large, 30, 2)
    yield under("the same, over the time of 100,000", "times", large[0] / small[0], 15)
    yield from _both("solve morocco_proposed", _measure("solvers.solve('morocco_proposed')"), 10, 1)
    france = "solvers.solve(bm_env.load_scenario('france').replace(periods=12))"
    yield from _both("solve france, 12 periods", _measure(france), 10, 1)
    for name, own in (("", ""), (", each risk averse", "risk_aversion=(1 + i) / 1e6")):
        yield under(
            f"portfolio of 1,000 types, belgium{name}",
            "s",
            _measure(_PORTFOLIO.format(own, _TYPES))[0],
            10,
        )

    small, large = (_claims(count, _as_csv) for count in _SIZES)
    yield from _both("read and solve a million claims", large, 10, 1)
    yield under("the same, over the time of 100,000", "times", large[0] / small[0], 15)
    yield from _both("the same from xlsx", _claims(_SIZES[1], _as_workbook), 10, 1)


def _claims(count: int, write: Callable[[Floats], bytes]) -> list[float]:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "claims")
        path.write_bytes(write(np.random.default_rng(0).lognormal(7, 1.2, count)))
        losses = f"bm_env.read_losses({str(path)!r}, 'amount')"
        return _measure(f"solvers.solve(bm_env.load_scenario('spain').replace(losses={losses}))")


def _as_csv(amounts: Floats) -> bytes:
    lines = (f"{number},{amount:.2f}\n" for number, amount in enumerate(amounts))
    return ("policy,amount\n" + "".join(lines)).encode()


def _as_workbook(amounts: Floats) -> bytes:
    """A workbook in a currency format. openpyxl writes the first row, and the rest copy it."""
    import openpyxl

    book = openpyxl.Workbook()
    first = io.BytesIO()
    whole = io.BytesIO()
    book.active.append(["policy", "amount"])
    book.active.append([0, amounts[0]])
    book.active["B2"].number_format = "#,##0.00 [$€-407]"
    book.save(first)
    rows = "".join(
        f'<row r="{n}"><c r="A{n}"><v>{n}</v></c><c r="B{n}" s="1"><v>{amount:.2f}</v></c></row>'
        for n, amount in enumerate(amounts[1:], 3)
    )
    with zipfile.ZipFile(first) as old, zipfile.ZipFile(whole, "w", zipfile.ZIP_DEFLATED) as new:
        for name in old.namelist():
            new.writestr(
                name, old.read(name).replace(b"</sheetData>", f"{rows}</sheetData>".encode())
            )
    return whole.getvalue()
