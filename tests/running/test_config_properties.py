"""Whatever a config of any command holds, it is read, or refused in one line."""

import copy
import math

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from torchpr.cli import main
from torchpr.experiment.settings import ReconstructConfig
from torchpr.io.yaml_files import parse_yaml
from torchpr.running.config import SHIPPED, load_config, read_settings, shipped_configs
from torchpr.studies.compare.settings import Comparison
from torchpr.studies.demo import DemoConfig
from torchpr.studies.reproduce.run import EXPERIMENTS
from torchpr.training.evaluation.settings import EvaluateConfig
from torchpr.training.settings import TrainConfig

KINDS = {
    "compare": Comparison,
    "evaluate": EvaluateConfig,
    "reconstruct": ReconstructConfig,
    "train": TrainConfig,
}
FILES = [(kind, path) for name, kind in KINDS.items() for path in shipped_configs(name).values()]
FILES += [(EXPERIMENTS[name].Config, path) for name, path in shipped_configs("reproduce").items()]
FILES += [(DemoConfig, SHIPPED / "demo.yaml")]
WHOLE = [(kind, load_config(kind, path).model_dump(mode="json")) for kind, path in FILES]


def places(values, path=()):
    """Every group, list and value, with the way to it."""
    if path:
        yield path, values
    if isinstance(values, dict | list) and "options" not in path:
        for key, value in values.items() if isinstance(values, dict) else enumerate(values):
            yield from places(value, (*path, key))


def changed(values, path, value):
    values = inner = copy.deepcopy(values)
    for key in path[:-1]:
        inner = inner[key]
    inner[path[-1]] = value
    return values


def read_or_refused(kind, source, overrides=()):
    try:
        config = load_config(kind, source, overrides)
    except ValueError as error:
        assert len(str(error).splitlines()) == 1 and len(str(error)) < 3000
        return
    again = load_config(kind, parse_yaml(config.to_yaml(), "saved"))
    assert again.model_dump(mode="json") == config.model_dump(mode="json")


ODD = [0, -1, 0.5, 1e30, 10**30, -(10**400), math.nan, math.inf, "auto", "1 mm", "", "a.py:B"]
LEAVES = st.sampled_from([None, True, *ODD]) | st.integers(-9, 99) | st.text(max_size=4)
KEYS = st.sampled_from(["kind", "file", "key", "name", "frames", "x", 1])
VALUES = st.recursive(
    LEAVES, lambda v: st.lists(v, max_size=3) | st.dictionaries(KEYS, v), max_leaves=4
)


@settings(max_examples=400)
@given(st.sampled_from(range(len(WHOLE))), st.integers(0, 10**6), VALUES)
def test_any_value_in_any_place(number, place, value):
    kind, values = WHOLE[number]
    paths = [path for path, _ in places(values)]
    read_or_refused(kind, changed(values, paths[place % len(paths)], value))


@settings(max_examples=150)
@given(
    st.sampled_from(range(len(WHOLE))),
    st.integers(0, 10**6),
    st.text("[]{}:,'\"*&!-.e19 a#\n", max_size=8),
)
def test_any_text_in_an_override(number, place, text):
    kind, values = WHOLE[number]
    paths = [path for path, _ in places(values)]
    read_or_refused(kind, values, [f"{'.'.join(map(str, paths[place % len(paths)]))}={text}"])


@settings(max_examples=100)
@given(
    st.sampled_from(range(len(FILES))),
    st.integers(0, 10**6),
    st.integers(0, 20),
    st.binary(max_size=3),
)
def test_any_damage_to_a_file(tmp_path_factory, number, place, lost, inserted):
    kind, source = FILES[number]
    text, path = source.read_bytes(), tmp_path_factory.getbasetemp() / "damaged.yaml"
    place %= len(text)
    path.write_bytes(text[:place] + inserted + text[place + lost :])
    read_or_refused(kind, path)


@pytest.mark.parametrize("huge", [1e30, 10**30, 2**62])
def test_no_count_in_any_config_may_be_huge(huge):
    tried = set()
    for kind, values in WHOLE:
        for path, value in places(values):
            if type(value) is int and "seed" not in path and (kind, path) not in tried:
                tried.add((kind, path))
                with pytest.raises(ValueError):
                    load_config(kind, changed(values, path, huge))
    assert (TrainConfig, ("training", "steps")) in tried and len(tried) > 100


@pytest.mark.parametrize(
    "words",
    [
        ["train", "quick", "--set", f"training.steps={10**30}"],
        ["evaluate", ".", "--draws", str(10**30)],
        ["evaluate", ".", "--masks", str(10**30)],
        ["evaluate", ".", "--method", "RAAR", "--steps", str(10**30)],
        ["train", "quick", "--set", "training.rate=1e300"],
        ["evaluate", ".", "--set", "camera.saturation=1e300"],
        ["compare", "--trials", str(10**30)],
    ],
)
def test_a_huge_number_is_refused_before_any_folder_is_made(words, tmp_path, capsys):
    name = words[-1].partition("=")[0].partition(".")[2] or words[-2].lstrip("-")
    assert main([*words, "--out", str(tmp_path / "out")]) == 2
    assert name in capsys.readouterr().err
    assert not (tmp_path / "out").exists()


def test_a_dict_that_holds_itself_is_refused():
    values = {}
    values["solver"] = values
    with pytest.raises(ValueError, match="nested too deeply"):
        read_settings(values)
