from pathlib import Path
from typing import Literal

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from torchpr.io.yaml_files import MAX_BYTES
from torchpr.running import config as configs
from torchpr.running.config import Config, Settings, load_config


class Solver(Settings):
    tol: float = 1e-6
    steps: int = 30


class Run(Config):
    name: str = "none"
    real: bool = False
    kind: Literal["phase", "octanary"] = "phase"
    sizes: tuple[int, ...] = ()
    solver: Solver = Solver()
    second: Solver = Solver()


TEXT = "name: café\nsolver:\n  tol: 1e-3\n  steps: 7\n"
EXPECTED = Run(name="café", solver=Solver(tol=0.001, steps=7))


@pytest.fixture
def load(tmp_path):
    def load(content, *overrides):
        path = tmp_path / "run.yaml"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return load_config(Run, path, overrides)

    return load


@pytest.mark.parametrize("end", ["\n", "\r\n", "\r", " \t\n"])
@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
def test_reads_files_as_editors_save_them(load, encoding, end):
    assert load(TEXT.replace("\n", end).encode(encoding)) == EXPECTED


def test_reads_text_pasted_from_a_web_page(load):
    assert load(TEXT.replace(" ", "\xa0")) == EXPECTED


def test_choices_in_any_letter_case(load):
    assert load("kind: Octanary\nname: Octanary") == Run(kind="octanary", name="Octanary")


def test_empty_file_gives_the_defaults(load):
    assert load("# nothing\n") == Run()


def test_values_mean_what_they_look_like(load):
    run = load("name: no\nreal: yes\nsolver: {steps: 010}\nsecond: {steps: 1e3, tol: 5E-1}")
    assert (run.name, run.real, run.solver.steps) == ("no", True, 10)
    assert run.second == Solver(steps=1000, tol=0.5)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("solver: {stpes: 3}", "solver: unknown key 'stpes'; did you mean 'steps'"),
        ("SOLVER: {}", "did you mean 'solver'"),
        ("zzz: 1", "choose from version, name"),
        ("solver: {steps: 2.5}", r"solver\.steps: .*integer.*2\.5"),
        ("solver: {steps: true}", "steps should be a number"),
        ("solver: {tol: nan}", "finite"),
        ("solver: 3", "group of"),
        ("name: a\nname: b", "line 2.*'name' is given twice"),
        ("solver:\n\ttol: 1", "line 2.*not tabs"),
        ("name:a", "space after each colon"),
        ("name: !!python/object/apply:os.getcwd []", "not valid YAML"),
        ("name: !!int x", "not valid YAML"),
        pytest.param("name: " + "[" * 1000, "not valid YAML", id="deep"),
        ("version: 2\nnew_key: 1", "version 2.*upgrade torchpr"),
        (b"name: a\0\xff", "not a text file"),
        pytest.param(b"#" * (MAX_BYTES + 1), "larger than", id="huge"),
    ],
)
def test_bad_files_get_one_line_with_the_cause(load, content, message):
    with pytest.raises(ValueError, match=message) as error:
        load(content)
    assert "run.yaml" in str(error.value)
    assert "\n" not in str(error.value)


def test_overrides_change_only_their_own_key(load):
    text = "solver: &shared {tol: 0.5, steps: 3}\nsecond: *shared"
    run = load(text, "solver.tol=1e-2", "sizes=[1, 2]", "name=a #1: b=c")
    assert (run.solver, run.second) == (Solver(tol=0.01, steps=3), Solver(tol=0.5, steps=3))
    assert (run.sizes, run.name) == ((1, 2), "a #1: b=c")


@pytest.mark.parametrize("override", ["solver.tol", "=3", "solver..tol=1"])
def test_malformed_override(load, override):
    with pytest.raises(ValueError, match="KEY=VALUE"):
        load("", override)


@settings(max_examples=60, deadline=None, derandomize=True)
@given(
    name=st.text() | st.sampled_from(["1e3", "tRue", "nuLL", "010", "a \t\nb"]),
    tol=st.floats(allow_nan=False, allow_infinity=False),
)
def test_saved_settings_read_back_the_same(tmp_path_factory, name, tol):
    run = Run(name=name, solver=Solver(tol=tol))
    path = tmp_path_factory.getbasetemp() / "saved.yaml"
    path.write_bytes(run.to_yaml().encode())
    assert load_config(Run, path) == run


def test_a_name_finds_the_shipped_config_even_beside_a_folder_of_that_name(tmp_path, monkeypatch):
    monkeypatch.setattr(configs, "SHIPPED", tmp_path)
    (tmp_path / "group").mkdir()
    (tmp_path / "group" / "small.yaml").write_text(TEXT, encoding="utf-8")
    monkeypatch.chdir(tmp_path)
    Path("small").mkdir()
    assert load_config(Run, "small", folder="group") == EXPECTED
    with pytest.raises(ValueError, match=r"neither a file nor a shipped config.*small"):
        load_config(Run, "large", folder="group")
