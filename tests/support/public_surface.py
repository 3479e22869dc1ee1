"""What a release promises: names, signatures, flags, and the meaning of the shipped configs.

To record a release, run this file as a script with that release on ``PYTHONPATH``, and keep the output under
``tests/fixtures/releases``. Never record an earlier one again.
"""

import contextlib
import hashlib
import importlib
import inspect
import io
import json
import re
from functools import cache
from pathlib import Path

import lpl_lightning
from lpl_lightning.cli import main
from lpl_lightning.runs.configs import apply_config
from lpl_lightning.runs.shipped import shipped_names
from lpl_lightning.utilities.parts import class_path

PACKAGES = ["callbacks", "cli", "data", "data.readers", "functional", "losses", "metrics", "modules", "networks"]
PACKAGES += ["perturbations", "report", "theory", "tuning", "export", "checkpoints", "estimators", "labelling"]
PACKAGES += ["selection"]
ONLY_IN_THE_DOCS = ["lpl_lightning.distributed:global_batch", "lpl_lightning.distributed:global_sum"]
RETURNED = ["lpl_lightning.prediction.trained_model:TrainedModel"]  # users get one from fit and load
COMMANDS = ["fit", "validate", "test", "predict", "inspect", "compare", "report", "export", "label", "suggest"]
OVERRIDES_THAT_USERS_CALL = {"forward", "update", "compute", "load_from_checkpoint", "fit", "transform", "predict"}
MULTI_LABEL_WORDS = {"bce", "rs", "rw", "asl", "ntr", "lc", "multilabel"}


def look_up(name):
    module, _, attributes = name.partition(":")
    value = importlib.import_module(module)
    for attribute in attributes.split("."):
        value = getattr(value, attribute)
    return value


def exported_names():
    modules = ["lpl_lightning", *(f"lpl_lightning.{package}" for package in PACKAGES)]
    return [f"{module}:{name}" for module in modules for name in importlib.import_module(module).__all__]


def own_members(cls):
    """The public attributes that our classes define, without the hooks of other libraries' base classes."""
    ours, theirs = set(), set()
    for base in cls.__mro__:
        owner = ours if base.__module__.startswith("lpl_lightning") else theirs
        owner.update(name for name in vars(base) if not name.startswith("_"))
    return sorted(ours - (theirs - OVERRIDES_THAT_USERS_CALL))


def parameters(value):
    """Each parameter as ``name``, ``name=default``, ``*name`` or ``**name``, with ``*`` before keyword-only ones."""
    function = value.__init__ if inspect.isclass(value) else value
    if not (inspect.isfunction(function) or inspect.ismethod(function)):
        return None
    signature = inspect.signature(function)
    bare = [each.replace(annotation=each.empty) for each in signature.parameters.values()]
    words = []
    for each in bare:
        if each.kind is each.KEYWORD_ONLY and "*" not in words:
            words.append("*")
        words.append(re.sub(r" at 0x\w+", "", str(each)))
    return words


def signatures():
    found = {}
    for name in exported_names() + ONLY_IN_THE_DOCS + RETURNED:
        value = look_up(name)
        found[name] = parameters(value)
        if inspect.isclass(value):
            for member in own_members(value):
                found[f"{name}.{member}"] = parameters(getattr(value, member))
    return found


def stored_names():
    """The name under which a checkpoint or a config holds each exported class."""
    classes = {name: look_up(name) for name in exported_names()}
    return {name: class_path(cls) for name, cls in classes.items() if inspect.isclass(cls)}


@cache
def flags(command):
    """The flags that ``--help`` lists, but for the Trainer's, which are Lightning's to keep."""
    output = io.StringIO()
    with contextlib.redirect_stdout(output), contextlib.suppress(SystemExit):
        main([command, "--help"])
    headings = re.findall(r"^  (-.*?)(?:  |$)", output.getvalue(), re.MULTILINE)
    found = set(re.findall(r"(?:^| )(--?[a-z][\w.]*)", " ".join(headings)))
    return sorted(flag for flag in found if not flag.startswith("--trainer.") or command == "compare")


def meaning(*names):
    """Every value that these configs give together, by its flag."""
    config = {}
    for name in names:
        config = apply_config(config, name)
    values = dict(_leaves(config, ""))
    values.pop("model.tuning.choose_features", None)  # auto and photos may get better, and this is how they did
    return values


def _leaves(value, flag):
    if not isinstance(value, dict):
        yield flag, value
        return
    for key, item in value.items():
        inner = flag if key in ("init_args", "class_path") else f"{flag}.{key}".lstrip(".")
        yield from _leaves(item, inner)


def digest(values):
    return hashlib.sha256(json.dumps(values, sort_keys=True).encode()).hexdigest()[:10]


def is_multi_label(overlay):
    return bool(MULTI_LABEL_WORDS & set(overlay.removeprefix("method/").split("_")))


def overlay_digests(recipe):
    multi_label = meaning(recipe)["model"] == "MultiLabelClassifier"
    overlays = [name for name in shipped_names() if name.startswith("method/")]
    fitting = [name for name in overlays if is_multi_label(name) == multi_label]
    return {overlay: digest(meaning(recipe, overlay)) for overlay in fitting}


def files():
    """Every module's path. A pickle or a program may hold any of them."""
    root = Path(lpl_lightning.__file__).parent
    paths = (path.relative_to(root.parent).with_suffix("") for path in sorted(root.rglob("*.py")))
    return [".".join(path.parts).removesuffix(".__init__") for path in paths if path.name != "__main__"]


def record():
    names = shipped_names()
    return {
        "exported": dict.fromkeys(exported_names()),
        "files": dict.fromkeys(files()),
        "signatures": signatures(),
        "stored_names": stored_names(),
        "flags": {command: flags(command) for command in COMMANDS},
        "configs": {name: meaning(name) for name in names if not name.startswith("method/")},
        "overlays": {recipe: overlay_digests(recipe) for recipe in names if "/" not in recipe},
    }


if __name__ == "__main__":
    sections = []
    for title, entries in record().items():
        lines = [f"  {json.dumps(name)}: {json.dumps(value)}" for name, value in entries.items()]
        sections.append(f' "{title}": {{\n' + ",\n".join(lines) + "\n }")
    print("{\n" + ",\n".join(sections) + "\n}")
