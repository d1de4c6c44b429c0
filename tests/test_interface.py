"""Every released interface is still there. It may grow, and nothing else."""

import json

import gymnasium
import interface
import pytest
from gymnasium.envs.registration import EnvSpec
from helpers import DATA

pytestmark = pytest.mark.usefixtures("blank_pictures", "fewer_probes")
RELEASES = {path.stem: json.loads(path.read_text()) for path in DATA.glob("interface/*.json")}
POSITIONAL = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")


def pinned(section):
    cases = [
        pytest.param(name, entry, id=f"{version} {name}")
        for version, release in sorted(RELEASES.items())
        for name, entry in release[section].items()
    ]
    assert cases
    return pytest.mark.parametrize(("name", "released"), cases)


def breaks(released, now):
    """The ways in which a call that fits the released parameters fails or changes now."""
    faults = []
    for place, old in enumerate(released):
        if old["kind"].startswith("VAR_"):
            if old["kind"] not in [new["kind"] for new in now]:
                faults.append(f"{old['name']} is gone")
            continue
        new = next((new for new in now if new["name"] == old["name"]), None)
        if new is None:
            faults.append(f"{old['name']} is gone")
        elif old["kind"] in POSITIONAL and (new["kind"], now.index(new)) != (old["kind"], place):
            faults.append(f"{old['name']} has moved")
        elif "default" in old and new.get("default") != old["default"]:
            faults.append(f"{old['name']} has another default")
    known = [old["name"] for old in released]
    for new in now:
        if not (new["name"] in known or "default" in new or new["kind"].startswith("VAR_")):
            faults.append(f"{new['name']} is new and needs a default")
    return faults


@pytest.mark.parametrize(
    ("changed", "fault"),
    [
        (lambda a, b=1, d=3, *, c=2, **more: 0, None),
        (lambda a, *, c=2: 0, "b is gone"),
        (lambda a, d=3, b=1, *, c=2: 0, "b has moved"),
        (lambda a, *, b=1, c=2: 0, "b has moved"),
        (lambda a, b=1, *, c=5: 0, "c has another default"),
        (lambda a, b=1, *, c=2, d: 0, "d is new and needs a default"),
    ],
)
def test_the_comparison_sees_a_break(changed, fault):
    released = interface.parameters(lambda a, b=1, *, c=2: 0)
    assert breaks(released, interface.parameters(changed)) == ([fault] if fault else [])


@pinned("names")
def test_names_keep_their_arguments_and_members(name, released):
    assert name in interface.NAMES
    now = interface.describe(name)
    assert not breaks(released["parameters"], now["parameters"])
    assert set(released.get("bases", [])) <= set(now.get("bases", []))
    for member, parameters in released.get("members", {}).items():
        assert (now["members"][member] is None) == (parameters is None), member
        assert not breaks(parameters or [], now["members"][member] or []), member


@pinned("attributes")
def test_objects_keep_their_attributes(name, released):
    instance = interface.instances()[name]
    assert not [key for key in released if not hasattr(instance, key)]


@pinned("commands")
def test_commands_keep_their_options(name, released):
    now = interface.commands()[name]
    assert now["arguments"][: len(released["arguments"])] == released["arguments"]
    assert {option: now["options"].get(option) for option in released["options"]} == (
        released["options"]
    )


@pytest.mark.slow
@pinned("json_keys")
def test_commands_keep_their_json_keys(name, released):
    assert not set(released) - set(interface.json_keys(name))


@pinned("environments")
def test_ids_keep_their_entry_points(name, released):
    assert interface.environments()[name] == released


@pytest.mark.parametrize("path", sorted(DATA.glob("format_1/specs/*.json")), ids=lambda p: p.stem)
def test_a_stored_spec_gives_its_stored_rewards(path):
    stored = json.loads(path.read_text())
    spec = EnvSpec.from_json(stored["spec"])
    vector = "num_envs" in spec.kwargs
    env = gymnasium.make_vec(spec) if vector else gymnasium.make(spec)
    env.reset(seed=0)
    rewards = [
        env.step([step % 2] * 2)[1][1] if vector else env.step(step % 2)[1] for step in range(30)
    ]
    assert rewards == pytest.approx(stored["rewards"], abs=1e-12)
