import errno
import json
import os
import shutil
from pathlib import Path

import pytest

from gammapy_spiseg.workflow.output import OutputFolder


def publish(path, files, **record):
    folder = OutputFolder(path)
    with folder.claim(), folder.replace(**record) as scratch:
        for name, text in files.items():
            (scratch / name).parent.mkdir(exist_ok=True)
            (scratch / name).write_text(text)
    return folder


def contents(path):
    files = (p for p in path.rglob("*") if p.is_file() and p.name != "manifest.json")
    return {p.relative_to(path).as_posix(): p.read_text() for p in files}


FIRST = {"summary.ecsv": "1", "lightcurves/a.fits": "a", "lightcurves/b.fits": "b"}
SECOND = {"summary.ecsv": "2", "lightcurves/a.fits": "A"}


def test_replacing_drops_stale_results_and_keeps_the_users_files(tmp_path):
    publish(tmp_path, FIRST)
    (tmp_path / "lightcurves/mine.fits").write_text("mine")
    publish(tmp_path, SECOND)
    assert contents(tmp_path) == SECOND | {"lightcurves/mine.fits": "mine"}


def test_edited_and_foreign_files_in_the_way_are_kept_aside(tmp_path, caplog):
    (tmp_path / "summary.ecsv").write_text("mine")
    (tmp_path / "manifest.json").write_text("my list")
    publish(tmp_path, FIRST)
    (tmp_path / "lightcurves/b.fits").write_text("edited")
    (tmp_path / "summary.ecsv").write_text("edited too")
    publish(tmp_path, SECOND)
    assert contents(tmp_path) == SECOND | {
        "summary.ecsv.kept": "mine",
        "summary.ecsv.kept1": "edited too",
        "manifest.json.kept": "my list",
        "lightcurves/b.fits.kept": "edited",
    }
    assert "kept as b.fits.kept" in caplog.text


def test_manifest_cannot_name_files_outside(tmp_path):
    (tmp_path / "a.fits").write_text("a")
    manifest = publish(tmp_path / "out", FIRST).manifest()
    entry = manifest["files"]["lightcurves/a.fits"]
    manifest["files"].update({"../a.fits": entry, str(tmp_path / "a.fits"): entry})
    (tmp_path / "out/manifest.json").write_text(json.dumps(manifest))
    publish(tmp_path / "out", SECOND)
    assert (tmp_path / "a.fits").read_text() == "a"


@pytest.mark.parametrize("name", ["summary.ecsv", "report.html", "lightcurves/x.fits"])
def test_any_result_is_refused(tmp_path, name):
    (tmp_path / "lightcurves").mkdir()
    (tmp_path / "notes.txt").touch()
    OutputFolder(tmp_path).refuse_results()
    (tmp_path / name).touch()
    with pytest.raises(FileExistsError, match="--overwrite"):
        OutputFolder(tmp_path).refuse_results()


def test_failure_leaves_no_folder(tmp_path):
    folder = OutputFolder(tmp_path / "a/b")
    with pytest.raises(OSError) as caught, folder.claim(), folder.replace() as scratch:
        (scratch / "x").write_text("half")
        raise OSError(errno.ENOSPC, "No space left on device", str(scratch / "x"))
    assert caught.value.filename == str(folder.path)
    assert list(tmp_path.iterdir()) == []


@pytest.mark.parametrize("failing", range(7))
def test_failure_at_any_move_restores_the_old_results(tmp_path, monkeypatch, failing):
    folder = publish(tmp_path, FIRST, fingerprint="first")
    rename, calls = Path.rename, iter(range(100))

    def flaky(source, target):
        if next(calls) == failing:
            raise OSError(errno.ENOSPC, "No space left on device")
        # What a kill at this moment would leave: a summary only beside all the rest.
        visible = {k: v for k, v in contents(tmp_path).items() if not k.startswith(".")}
        assert "summary.ecsv" not in visible or visible == FIRST
        return rename(source, target)

    monkeypatch.setattr(Path, "rename", flaky)
    with pytest.raises(OSError, match="No space"):
        publish(tmp_path, SECOND)
    assert contents(tmp_path) == FIRST
    assert folder.is_complete("first")


def test_completeness_needs_the_fingerprint_and_every_file(tmp_path):
    folder = publish(tmp_path, FIRST, fingerprint="x")
    assert folder.is_complete("x")
    assert not folder.is_complete("y")
    (tmp_path / "lightcurves/a.fits").write_text("")
    assert not folder.is_complete("x")
    (tmp_path / "lightcurves/a.fits").unlink()
    assert not folder.is_complete("x")


def test_tidy_removes_a_killed_runs_files_but_not_a_live_ones(tmp_path):
    folder = OutputFolder(tmp_path)
    with folder.claim(), folder.replace() as scratch:
        folder.tidy()
        assert scratch.is_dir()
    scratch.mkdir(parents=True)
    folder.tidy()
    assert [path.name for path in tmp_path.iterdir()] == ["manifest.json"]


def test_two_runs_cannot_share_a_folder(tmp_path):
    with OutputFolder(tmp_path).claim(), pytest.raises(FileExistsError, match="another"):
        publish(tmp_path, FIRST)


def test_newer_manifest_is_refused(tmp_path):
    (tmp_path / "manifest.json").write_text('{"spiseg_version": 2, "files": {}}')
    with pytest.raises(ValueError, match="newer"):
        OutputFolder(tmp_path).refuse_results()


@pytest.mark.parametrize("second_kill", [None, 0, 2])
def test_after_a_kill_at_any_step_the_next_run_has_whole_results(tmp_path, second_kill):
    def copies_at_each_step(folder, action):
        """The folder as a kill before each change of a name would leave it."""
        copies = []

        def watched(function):
            def step(*arguments, **options):
                copies.append(folder.with_name(f"{folder.name}-{len(copies)}"))
                shutil.copytree(folder, copies[-1])
                return function(*arguments, **options)

            return step

        with pytest.MonkeyPatch.context() as patch:
            for name in ("rename", "replace", "unlink", "rmdir"):
                patch.setattr(os, name, watched(getattr(os, name)))
            action()
        return copies

    out = publish(tmp_path / "out", FIRST, fingerprint="1").path
    (out / "notes.txt").write_text("mine")
    seen = set()
    for copy in copies_at_each_step(out, lambda: publish(out, SECOND, fingerprint="2")):
        if second_kill is not None:
            copy = [*copies_at_each_step(copy, OutputFolder(copy).tidy), *[copy] * 3][second_kill]
        with OutputFolder(copy).claim():
            fingerprint = OutputFolder(copy).manifest()["fingerprint"]
        assert contents(copy) == {"1": FIRST, "2": SECOND}[fingerprint] | {"notes.txt": "mine"}
        seen.add(fingerprint)
    assert seen == {"1", "2"}


def test_a_fitted_field_stays_only_if_what_follows_fails(tmp_path, caplog):
    folder = OutputFolder(tmp_path)
    for text, error in (("1", MemoryError), ("2", KeyboardInterrupt)):
        with pytest.raises(error), folder.safeguard(lambda path, text=text: path.write_text(text)):
            raise error
    with folder.safeguard(lambda path: path.write_text("3")):
        assert "3" in contents(tmp_path).values()
    assert contents(tmp_path) == {"unfinished_field.fits": "1", "unfinished_field1.fits": "2"}
    assert "unfinished_field1.fits; FieldResult.read" in caplog.text
    (tmp_path / ".partial-0123-unfinished_field2.fits").write_text("half")
    with folder.claim():
        folder.drop_unfinished()
    assert contents(tmp_path) == {}
