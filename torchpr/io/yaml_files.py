"""YAML as people write and save it."""

import codecs
import re
from pathlib import Path
from typing import Any, ClassVar

import yaml

MAX_BYTES = 1 << 20

_MARKS = (  # UTF-32 first: its little-endian mark begins with that of UTF-16
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


class _Loader(yaml.SafeLoader):
    """A safe loader without YAML 1.1's surprises.

    `1e-3` is a number. `010`, `1:30`, `no` and dates stay text, for the setting's own type to
    interpret. A repeated key is an error.
    """

    yaml_implicit_resolvers: ClassVar[dict] = {}  # type: ignore[misc]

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
    """The `key: value` settings in a file of UTF-8, UTF-16 or UTF-32 text."""
    with path.open("rb") as file:
        raw = file.read(MAX_BYTES + 1)
    if len(raw) > MAX_BYTES:
        raise ValueError(f"{path} is larger than the {MAX_BYTES >> 20} MiB allowed for a config")
    values = parse_yaml(_decode(raw, path), str(path))
    if values is not None and not isinstance(values, dict):
        raise ValueError(f"{path} should hold `key: value` lines, with a space after each colon")
    return values or {}


def _decode(raw: bytes, path: Path) -> str:
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and 0 in raw[:2]:  # UTF-16 without a mark
        encoding = "utf-16-be" if raw[0] == 0 else "utf-16-le"
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        raise ValueError(
            f"{path}, line {line}: not UTF-8 text; a config is a YAML file saved as UTF-8"
        ) from None
    # Text pasted from a web page is laid out with no-break spaces, and editors leave trailing tabs.
    layout = r"(?m)^[ \xa0]*(\w+:[ \xa0]*)?"
    text = re.sub(layout, lambda start: start[0].replace("\xa0", " "), text)
    return re.sub(r"(?m)(?<![ \t])[ \t]+(?=\r?$)", "", text)
