"""Writes docs/reference.md from the public docstrings: python tests/reference_page.py"""

import functools
import importlib
import inspect
import re
from pathlib import Path

import bm_env
import solvers

PAGE = Path(__file__).parents[1] / "docs" / "reference.md"
MODULES = {
    "bm_env": bm_env.__all__,
    "solvers": solvers.__all__,
    "agents.training": ["train", "Trained", "load_policy"],
    "agents.critics": ["Critic"],
    "agents.barrier_network": ["BarrierDQNPolicy"],
    "agents.vec_env": ["BonusMalusVecEnv"],
    "experiments.callbacks": ["RegretCallback"],
    "experiments.calculator": ["calculator_page"],
    "experiments.plots": [
        "barriers",
        "stationary",
        "learning_curve",
        "q_values",
        "regret_by_class",
    ],
    "experiments.suite": ["run_suite"],
    "experiments.evaluation": ["evaluate"],
    "experiments.sweep": ["run_experiment"],
    "experiments.folder": ["load_results"],
}
OPENING = """# Python reference

The public names, from their docstrings. A `scenario` is a preset's name, an environment or its id,
a file's path, such a file's tables as a mapping, or a `Scenario`. Every argument may have the NumPy
form of its type. [The environment](environment.md) has its own page.
"""


def own_doc(thing):
    """Not one that is inherited, or that `dataclass` made up."""
    doc = vars(thing).get("__doc__") if inspect.isclass(thing) else thing.__doc__
    made_up = inspect.isclass(thing) and (doc or "").startswith(f"{thing.__name__}(")
    return "" if made_up else inspect.cleandoc(doc or "")


def arguments(thing):
    if (inspect.isclass(thing) and issubclass(thing, Exception)) or inspect.isabstract(thing):
        return None
    signature = inspect.signature(thing.__init__ if inspect.isclass(thing) else thing)
    kept = [
        each.replace(annotation=each.empty)
        for name, each in signature.parameters.items()
        if name not in ("self", "cls") and not name.startswith("_")
    ]
    return inspect.Signature(kept)


# The methods and properties that are listed.
SHOWN = {
    "Scenario": ("replace", "with_losses_scaled", "mean_loss", "responding", "to_dict", "to_toml"),
    "Scale": ("from_table", "premiums", "by_level"),
    "BarrierPolicy": ("barriers", "table", "predict"),
    "Observer": ("encode", "decode"),
    "LossLaw": ("survival", "partial_mean", "exceeded", "expectation", "sample", "scaled"),
    **dict.fromkeys(("Gamma", "Lognormal", "Lomax", "Weibull"), ("from_mean",)),
    "Oracle": tuple(name for name in vars(solvers.Oracle) if name[0] != "_"),
    "FiniteMDP": ("state_of",),
    "Trained": ("critic", "values", "q_values"),
    "Critic": ("values", "q_values", "is_capped"),
    "Samples": ("interval",),
    "Books": ("severity", "reported_severity", "unreported_accidents", "unreported_amount"),
    "Chain": tuple(name for name in vars(solvers.Chain) if name[0] != "_"),
}


def entries():
    """Each module and name, with its arguments (or None) and its docstring."""
    for module, names in MODULES.items():
        for name in sorted(names, key=str.lower):
            thing = getattr(importlib.import_module(module), name)
            if not (inspect.isclass(thing) or inspect.isfunction(thing)):  # a type
                source = inspect.getsource(importlib.import_module("bm_env.policy.types"))
                yield (
                    module,
                    name,
                    None,
                    inspect.cleandoc(re.search(rf'\n{name} = .*?"""(.*?)"""', source, re.S)[1]),
                )
                continue
            yield (
                module,
                name,
                None if name in ("Chain", "Oracle") else arguments(thing),
                own_doc(thing),
            )
            for key in SHOWN.get(name, ()):
                member = getattr(thing, key)
                is_value = isinstance(member, property | functools.cached_property)
                yield (
                    module,
                    f"{name}.{key}",
                    None if is_value else arguments(member),
                    own_doc(member),
                )


def as_markdown(doc):
    """Google's sections become lists."""
    doc = re.sub(r"^(Args|Attributes):\n", "", doc, flags=re.M)
    return re.sub(
        r"^    ([\w, ]+): ",
        lambda found: "- " + ", ".join(f"`{x}`" for x in found[1].split(", ")) + ": ",
        doc,
        flags=re.M,
    ).replace("\n        ", "\n  ")


def page():
    parts, last = [OPENING], None
    for module, name, signature, doc in entries():
        if module != last:
            parts.append(f"## {module}\n")
        last, call = module, f"`{name}{signature or ''}`"
        if "." in name:
            parts.append(f"**{call}** {as_markdown(doc)}\n")
        else:
            parts.append(
                f"### {name}\n\n" + (f"{call}\n\n" if signature else "") + f"{as_markdown(doc)}\n"
            )
    return "\n".join(parts)


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
