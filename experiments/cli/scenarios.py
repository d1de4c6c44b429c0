"""Commands that show scenarios."""

import sys

from bm_env import load_scenario
from bm_env.display import from_rows
from bm_env.errors import printable
from bm_env.scenario.ids import IDS
from bm_env.scenario.presets import PRESETS
from experiments.cli.options import Given, JsonOption, takes_scenario
from experiments.cli.output import answer
from experiments.records.as_json import to_json
from experiments.records.assumed import Assumed


def list_presets(as_json: JsonOption = False) -> None:
    """List the presets, with their environment ids."""
    ids = {arguments["scenario"]: name for name, arguments in IDS.items() if len(arguments) == 1}
    rows = [
        {
            "name": name,
            "classes": len(load_scenario(name).scale),
            "rule": preset.rule,
            "amounts": "illustrative" if preset.illustrative else "the paper's",
            "environment": ids.get(name, ""),
        }
        for name, preset in PRESETS.items()
    ]
    presets = [row | {"source": PRESETS[str(row["name"])].source} for row in rows]
    last = "Each is also BonusMalus-v0 with scenario=NAME. `bm-env show NAME` gives its source."
    answer({"presets": presets}, [from_rows("presets", "Presets", rows), last], as_json)


@takes_scenario
def show(given: Given, as_json: JsonOption = False) -> None:
    """Print a scenario as a TOML file that you can edit."""
    scenario = given.scenario
    if as_json:
        print(to_json(scenario.to_dict()), end="")
        return
    text = scenario.to_toml()
    if (preset := PRESETS.get(scenario.name)) and scenario is load_scenario(scenario.name):
        amounts = "# The amounts and the driver are illustrative.\n" if preset.illustrative else ""
        text = f"# {preset.rule}\n# Source: {preset.source}\n{amounts}{text}"
    text = f"# {printable(Assumed.of(scenario).sentence())}".replace("\n", " ") + f"\n{text}"
    sys.stdout.buffer.write(text.encode())  # TOML is UTF-8, whatever the terminal uses
