"""Write docs/api.md from the public names and their docstrings."""

import inspect
import re
from collections.abc import Iterator
from pathlib import Path
from types import ModuleType
from typing import Any

import jaxepi as je

INTRODUCTION = """# API reference

Every public name, as `scripts/api_reference.py` finds it. These names and arguments keep working in
later releases; everything else is private. `help()` shows the same text with examples.
"""


def _signature(value: Any) -> str:
    if isinstance(value, type) and issubclass(value, BaseException | int):
        return ""
    parameters = [
        parameter.replace(annotation=inspect.Parameter.empty)
        for parameter in inspect.signature(value).parameters.values()
        if parameter.name != "self"
    ]
    return re.sub(r"<function (\w+) at \w+>", r"\1", str(inspect.Signature(parameters)))


def _prose(value: Any) -> str:
    """The docstring without its examples, with its sections as lists."""
    paragraphs = []
    for paragraph in (inspect.getdoc(value) or "").split("\n\n"):
        if section := re.match(r"(\w+):\n", paragraph):
            body = re.sub(r"\n {8}", " ", paragraph[section.end() - 1 :])
            body = re.sub(r"\n {4}(\w+(?:, \w+)*): ", r"\n- `\1`: ", body).replace("\n    ", "\n")
            paragraphs.append(f"**{section[1]}**\n{body}")
        elif not paragraph.lstrip().startswith(">>>"):
            paragraphs.append(paragraph)
    return "\n\n".join(paragraphs)


def _methods(owner: type) -> Iterator[str]:
    for name in sorted(dir(owner)):
        member = inspect.getattr_static(owner, name)
        function = member.fget if isinstance(member, property) else member
        is_ours = inspect.isfunction(function) and function.__module__.startswith("jaxepi")
        if is_ours and function.__doc__ and not name.startswith(("_", "tree_")):
            arguments = "" if isinstance(member, property) else _signature(function)
            yield f"#### `.{name}{arguments}`\n\n{_prose(function)}\n"


def _entries(module: ModuleType, prefix: str) -> Iterator[str]:
    members = {name: getattr(module, name) for name in sorted(module.__all__, key=str.lower)}
    yield f"## `{prefix}`\n\n{_prose(module)}\n"
    for name, value in members.items():
        if callable(value):
            yield f"### `{prefix}.{name}`\n"
            if arguments := _signature(value):
                yield f"`{name}{arguments}`\n"
            yield f"{_prose(value)}\n"
            if isinstance(value, type):
                yield from _methods(value)
    for name, value in members.items():
        if isinstance(value, ModuleType):
            yield from _entries(value, f"{prefix}.{name}")


def reference() -> str:
    return "\n".join([INTRODUCTION, *_entries(je, "je")])


if __name__ == "__main__":
    (Path(__file__).parents[1] / "docs" / "api.md").write_text(reference(), encoding="utf-8")
