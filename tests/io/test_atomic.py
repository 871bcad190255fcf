from pathlib import Path

import pytest

from torchpr.io.atomic import atomic_path, prepare_output, write_text


def names(folder):
    return sorted(path.relative_to(folder).as_posix() for path in folder.rglob("*"))


@pytest.mark.parametrize("failure", [OSError, KeyboardInterrupt])
def test_a_failed_write_keeps_the_old_file_and_leaves_nothing(tmp_path, failure):
    target = tmp_path / "result.txt"
    write_text(target, "old")
    with pytest.raises(failure), atomic_path(target) as partial:
        partial.write_text("half")
        raise failure
    assert target.read_text() == "old"
    assert names(tmp_path) == ["result.txt"]


def test_a_write_replaces_the_file_with_ordinary_permissions(tmp_path):
    target, plain = tmp_path / "new" / ("x" * 250 + ".txt"), tmp_path / "plain"
    write_text(target, "old")
    write_text(target, "λ\n")
    plain.touch()
    assert target.read_bytes() == "λ\n".encode()
    assert target.stat().st_mode == plain.stat().st_mode


def test_results_are_not_overwritten_unasked(tmp_path):
    kept = ["notes.txt", "other", "other/events.out.tfevents.2"]
    for name in ("events.out.tfevents.1", kept[0], kept[2]):
        write_text(tmp_path / name, "")
    with pytest.raises(ValueError, match=r"not empty.*--overwrite"):
        prepare_output(tmp_path)
    assert names(tmp_path) == ["events.out.tfevents.1", *kept]
    assert prepare_output(tmp_path, overwrite=True) == tmp_path
    assert names(tmp_path) == kept


def test_a_folder_of_hidden_files_counts_as_empty(tmp_path):
    (tmp_path / ".DS_Store").touch()
    assert prepare_output(tmp_path) == tmp_path


def test_a_file_is_no_output_folder(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(ValueError, match="is a file"):
        prepare_output(tmp_path / "file", overwrite=True)


def test_default_folders_are_numbered(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    folders = [prepare_output(None, name="demo") for _ in range(3)]
    assert folders == [Path("runs/demo"), Path("runs/demo-2"), Path("runs/demo-3")]


@pytest.mark.parametrize("refusals", [2, 99])
def test_a_file_held_open_as_on_windows_loses_nothing(tmp_path, monkeypatch, refusals):
    target, replace, pauses = tmp_path / "result.txt", Path.replace, []
    write_text(target, "old")

    def held(self, other):
        if len(pauses) < refusals:
            raise PermissionError(13, "Access is denied")
        return replace(self, other)

    monkeypatch.setattr(Path, "replace", held)
    monkeypatch.setattr("time.sleep", pauses.append)
    if refusals == 2:
        write_text(target, "new")
        assert names(tmp_path) == ["result.txt"] and target.read_text() == "new"
    else:
        with pytest.raises(PermissionError, match="open in another program") as error:
            write_text(target, "new")
        (kept,) = tmp_path.glob("result-*.txt")
        assert kept.name in str(error.value)
        assert (target.read_text(), kept.read_text()) == ("old", "new")
