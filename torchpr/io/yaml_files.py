"""YAML as people write and save it."""

import re
from pathlib import Path
from typing import Any, ClassVar

import yaml

from torchpr.io.text import read_text

MAX_BYTES = 1 << 20
MAX_EXPANDED = 2 * MAX_BYTES  # characters, with every alias written out


class _Loader(yaml.SafeLoader):
    """A safe loader without YAML 1.1's surprises.

    `1e-3` is a number. `010`, `1:30`, `no` and dates stay text, for the setting's own type to
    interpret. A repeated key is an error.
    """

    yaml_implicit_resolvers: ClassVar[dict] = {}  # type: ignore[misc]

    def compose_document(self) -> Any:
        node = super().compose_document()
        if node is not None:
            _expanded_size(node, {})
        return node

    def compose_mapping_node(self, anchor: Any) -> yaml.MappingNode:
        node = super().compose_mapping_node(anchor)
        seen = set()
        for key, _ in node.value:
            if isinstance(key, yaml.ScalarNode):
                if key.value in seen:
                    problem = f"the key {key.value!r} is given twice; keep one"
                    raise yaml.MarkedYAMLError(problem=problem, problem_mark=key.start_mark)
                seen.add(key.value)
        return node


def _expanded_size(node: yaml.Node, known: dict[int, int]) -> int:
    """Refuse aliases of aliases, with which a few lines can stand for billions of values."""
    if id(node) not in known:
        known[id(node)] = MAX_EXPANDED  # for a node that holds itself
        if isinstance(node, yaml.ScalarNode):
            size = len(node.value)
        else:
            is_mapping = isinstance(node, yaml.MappingNode)
            members = [each for pair in node.value for each in pair] if is_mapping else node.value
            size = sum(_expanded_size(member, known) for member in members)
        if size >= MAX_EXPANDED:
            problem = f"its aliases (*name) expand past the limit of {MAX_EXPANDED:,} characters"
            raise yaml.MarkedYAMLError(problem=problem, problem_mark=node.start_mark)
        known[id(node)] = size + 1
    return known[id(node)]


class _Dumper(yaml.SafeDumper):
    """Quotes text that this loader, or one of YAML 1.1, would take for something else."""


for _tag, _pattern in {
    "null": r"~|null|",
    "bool": r"true|false",
    "int": r"[-+]?(0|[1-9][0-9]*(_[0-9]+)*)",
    "float": r"[-+]?(([0-9]+\.[0-9]*|\.[0-9]+)(e[-+]?[0-9]+)?|[0-9]+e[-+]?[0-9]+)",
    "merge": r"<<",
}.items():
    _matcher = re.compile(f"(?:{_pattern})$", re.IGNORECASE)
    _Loader.add_implicit_resolver(f"tag:yaml.org,2002:{_tag}", _matcher, None)
    _Dumper.add_implicit_resolver(f"tag:yaml.org,2002:{_tag}", _matcher, None)


def format_yaml(values: dict[str, Any]) -> str:
    """Text that `parse_yaml` reads back as `values`."""
    text = yaml.dump(values, Dumper=_Dumper, sort_keys=False, allow_unicode=True)
    # PyYAML writes Unicode's rarer line breaks in a way that it reads back as spaces.
    exact = yaml.load(text, _Loader) == values
    return text if exact else yaml.dump(values, Dumper=_Dumper, sort_keys=False)


def parse_yaml(text: str, origin: str) -> Any:
    """The value of `text`. Errors name `origin` and the line."""
    try:
        return yaml.load(text, _Loader)
    except yaml.MarkedYAMLError as error:
        line = f", line {error.problem_mark.line + 1}" if error.problem_mark else ""
        problem = " ".join(filter(None, (error.context, error.problem)))
        hint = "; use spaces, not tabs" if "'\\t'" in problem else ""
        raise ValueError(f"{origin}{line}: not valid YAML: {problem}{hint}") from None
    except (yaml.YAMLError, ValueError, LookupError, AttributeError, RecursionError) as error:
        raise ValueError(f"{origin}: not valid YAML: {str(error).splitlines()[0]}") from None


def read_yaml(path: Path) -> dict[str, Any]:
    """The `key: value` settings in a file."""
    values = parse_yaml(_tidied(read_text(path, MAX_BYTES)), str(path))
    if values is not None and not isinstance(values, dict):
        raise ValueError(f"{path} should hold `key: value` lines, with a space after each colon")
    return values or {}


def _tidied(text: str) -> str:
    # Text pasted from a web page is laid out with no-break spaces, and editors leave trailing tabs.
    layout = r"(?m)^[ \xa0]*(\w+:[ \xa0]*)?"
    text = re.sub(layout, lambda start: start[0].replace("\xa0", " "), text)
    return re.sub(r"(?m)(?<![ \t])[ \t]+(?=\r?$)", "", text)
