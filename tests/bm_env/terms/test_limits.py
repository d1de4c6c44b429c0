"""Past each limit we refuse at once, before allocating."""

import subprocess
import sys

import pytest
from helpers import DATA

TEXT = (DATA / "reference" / "spain.toml").read_text()
linux_only = pytest.mark.skipif(sys.platform != "linux", reason="caps memory with setrlimit")


def capped(command, folder):
    import resource

    def cap():
        resource.setrlimit(resource.RLIMIT_AS, (1 << 30, 1 << 30))
        resource.setrlimit(resource.RLIMIT_CPU, (30, 30))

    return subprocess.run(command, cwd=folder, preexec_fn=cap, capture_output=True, text=True)


COMMANDS = [
    "solve spain --periods 1000000000",
    "solve spain --horizon 1000000000",
    "solve france --periods 5000",
    "solve morocco_proposed --periods continuous --horizon 5000",
    "solve belgium --horizon 9000 --prior-strength 2",
    "solve spain --losses huge.csv --column amount",
    "solve spain --losses rows.csv --column amount",
    "solve spain --losses /dev/zero --column amount",
    "solve huge.toml",
    "solve cap.toml",
    "sample spain -n 1000000000000",
    "chain spain --years 1000000000",
    "compare spain --seeds 1000000000",
    "compare spain --steps 1000000000000",
    "run grid.toml",
]
EACH_IS_REFUSED = f"""
import contextlib, io, pytest
from experiments.cli import main

for arguments in {COMMANDS}:
    with contextlib.redirect_stderr(io.StringIO()) as said, pytest.raises(SystemExit) as stop:
        main(arguments.split())
    assert stop.value.code == 2 and "limit" in said.getvalue(), (arguments, said.getvalue())
"""


@linux_only
@pytest.mark.slow
def test_limits_refuse_at_once_under_a_cap_on_memory_and_time(tmp_path):
    for name in ("huge.csv", "huge.toml"):
        with (tmp_path / name).open("wb") as sparse:
            sparse.truncate(4 * 10**9)
    (tmp_path / "rows.csv").write_text("amount\n" + "1\n" * 11_000_000)
    scale = "[scale]\nsurcharges = {a = 1, b = 1, c = 1}\ncap = 100000\n"
    (tmp_path / "cap.toml").write_text(scale + TEXT[TEXT.index("[accidents]") :])
    axes = "".join(
        f"{key} = {list(range(1, 200))}\n" for key in ("frequency", "periods", "horizon")
    )
    (tmp_path / "grid.toml").write_text(f'scenarios = ["spain"]\n[grid]\n{axes}')

    done = capped([sys.executable, "-c", EACH_IS_REFUSED], tmp_path)
    assert done.returncode == 0, done.stderr


PAST_THE_LIMITS = """
import zipfile, gymnasium, numpy as np, pytest, solvers
from agents.training import train
from bm_env import *

spain, one = load_scenario("spain"), DriverType(weight=1)
with zipfile.ZipFile("bomb.xlsx", "w") as archive:
    archive.writestr("sheet", "x")
    archive.filelist[0].file_size = 2 * 10**9
names = "abcdefgh"
apart = Scale(("1",), [100], np.zeros((1, *[7] * 8), np.int32), 0, kinds=tuple(names))
kinds = [Kind(name, share=1 / 8) for name in names]
for attempt in (
    lambda: read_losses("bomb.xlsx"),
    lambda: step_scale(range(6_000_000)),
    lambda: step_scale(range(10**5), max_claims=10**4),
    lambda: rule_scale(lambda state, claims: state + 1, 0, float, max_claims=1),
    lambda: spain.replace(scale=apart, kinds=kinds, periods=50).model,
    lambda: spain.replace(kinds=[Kind(str(n), share=1 / 21) for n in range(21)]),
    lambda: spain.replace(frequency=1001),
    lambda: spain.replace(population=[one] * 100_001),
    lambda: solvers.portfolio(spain.replace(population=[one] * 999, gamma_shape=1)),
    lambda: gymnasium.make_vec("BonusMalus-v0", 10**9),
    lambda: train("lspi", spain.replace(horizon=5000, periods=10)),
):
    with pytest.raises(InputError, match="limit|at most|reaches over"):
        attempt()
"""


@pytest.mark.slow
@linux_only
def test_limits_from_python_under_the_same_cap(tmp_path):
    done = capped([sys.executable, "-c", PAST_THE_LIMITS], tmp_path)
    assert done.returncode == 0, done.stderr
