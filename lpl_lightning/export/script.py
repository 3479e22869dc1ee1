"""A script that runs an ONNX file without torch or this library. It is put together from the library's own code."""

import ast
import importlib
import importlib.util
import inspect
import sys
from typing import Any

from lpl_lightning.export import standalone
from lpl_lightning.utilities import files
from lpl_lightning.utilities.messages import LPLError

_NEEDED = ["numpy>=1.26", "onnxruntime>=1.20", "pillow>=11.3"]
_NEEDED_FOR_SCIENTIFIC = ["pydicom>=3.0.1,<4", "tifffile>=2024.8.30"]
# An extra is asked for only if it is installed here, since its licence or size may be unwelcome.
_EXTRAS = {"pillow_heif": "pillow-heif"}
_EXTRAS_FOR_SCIENTIFIC = {"imagecodecs": "imagecodecs", "pylibjpeg": "pylibjpeg", "libjpeg": "pylibjpeg-libjpeg"}
_SCRIPT = '''\
# /// script
# requires-python = ">=3.11"
# dependencies = {dependencies}
# ///
"""Classify a folder of images with the ONNX file beside this script, which `lpl export` wrote.

Run it with `uv run SCRIPT FOLDER`, or with `python SCRIPT FOLDER` once the dependencies above are installed.
"""

{imports}

{definitions}


if __name__ == "__main__":
    main({reader})
'''


def script_path(model_path: str) -> str:
    return model_path[: -len(".onnx")] + standalone.SUFFIX


def script_for(model_path: str, metadata: dict[str, Any]) -> str:
    """Return the script's text, having made sure that it can be used and written.

    It holds none of the user's text: the class names and the intensity range are read from the ONNX file.
    """
    if not model_path.endswith(".onnx"):
        raise LPLError(f"The script runs an ONNX file, so the output must end in .onnx, unlike {model_path}.")
    if "custom" in metadata["resize"]:
        raise LPLError(f"The script cannot resize as your {metadata['resize']['custom']} does. Export without it.")
    is_scientific = metadata["intensity"] is not None
    needed = _NEEDED + _NEEDED_FOR_SCIENTIFIC if is_scientific else _NEEDED
    extras = _EXTRAS | _EXTRAS_FOR_SCIENTIFIC if is_scientific else _EXTRAS
    installed = [package for module, package in extras.items() if importlib.util.find_spec(module)]
    reader = standalone.read_scientific_image if is_scientific else standalone.read_picture
    code = _Excerpt()
    for function in (reader, standalone.main):
        code.add(standalone.__name__, function.__name__)
    text = _SCRIPT.format(
        dependencies=str(needed + installed).replace("'", '"'),
        imports=code.import_lines(),
        definitions="\n\n\n".join(code.definitions),
        reader=reader.__name__,
    )
    _check_replaceable(script_path(model_path), text)
    return text


def _check_replaceable(path: str, text: str) -> None:
    is_the_same = files.is_file(path) and files.read_bytes(path) == text.encode()
    if files.exists(path) and not is_the_same:
        raise LPLError(f"{path} exists and differs from the script to be written. Move it, or name another output.")


class _Excerpt:
    """Top-level definitions from our modules, each after those that it uses, and the outside imports of them all."""

    def __init__(self) -> None:
        self.definitions: list[str] = []
        self._imports: dict[str, set[str]] = {}  # the names taken from each module, and under "" whole modules
        self._seen: set[tuple[str, str]] = set()
        self._modules: dict[str, tuple[list[str], ast.Module]] = {}

    def add(self, module: str, name: str) -> None:
        """Add what ``name`` stands for in ``module``. Local and built-in names stand for nothing."""
        if (module, name) in self._seen:
            return
        self._seen.add((module, name))
        if module not in self._modules:
            source = inspect.getsource(importlib.import_module(module))
            self._modules[module] = source.splitlines(), ast.parse(source)
        lines, tree = self._modules[module]
        for node in tree.body:
            if isinstance(node, ast.Import | ast.ImportFrom):
                self._add_import(node, name)
            elif name in _names_defined(node):
                self._seen.update((module, other) for other in _names_defined(node))
                for used in ast.walk(node):
                    if isinstance(used, ast.Name):
                        self.add(module, used.id)
                first = min(part.lineno for part in (node, *getattr(node, "decorator_list", ())))
                self.definitions.append("\n".join(lines[first - 1 : node.end_lineno]))

    def import_lines(self) -> str:
        lines = [f"import {name}" for name in sorted(self._imports[""])]
        for module, names in sorted(self._imports.items()):
            if module:
                lines.append(f"from {module} import {', '.join(sorted(names))}")
        return "\n".join(sorted(lines, key=lambda line: line.split()[1].split(".")[0] not in sys.stdlib_module_names))

    def _add_import(self, node: ast.Import | ast.ImportFrom, name: str) -> None:
        origin = getattr(node, "module", "")
        for alias in node.names:
            if (alias.asname or alias.name) != name:
                continue
            if origin.startswith("lpl_lightning"):
                self.add(origin, name)
            else:
                self._imports.setdefault(origin, set()).add(ast.unparse(alias))


def _names_defined(node: ast.stmt) -> list[str]:
    if isinstance(node, ast.FunctionDef | ast.ClassDef):
        return [node.name]
    if isinstance(node, ast.Assign):
        return [part.id for part in ast.walk(node.targets[0]) if isinstance(part, ast.Name)]
    return []
