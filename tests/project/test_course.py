"""`python -m m2mlib course`. The notebooks' small runs are made from the files that it writes."""

import re
import shlex

import nbformat
import pytest

from m2mlib.__main__ import main

from ..conftest import ROOT

NAMES = sorted(path.name for path in ROOT.glob("notebooks/*.ipynb"))


def cells(path, kind):
    notebook = nbformat.read(path, as_version=4)
    nbformat.validate(notebook)
    return [cell for cell in notebook.cells if cell.cell_type == kind]


def prose(path):
    return "\n".join(cell.source for cell in cells(path, "markdown"))


def test_the_course_is_whole_and_its_links_stay_within_its_folder(tmp_path, capsys):
    folder = tmp_path / "my cours é" / "new"
    main(["course", str(folder)])
    assert f"python -m jupyterlab {shlex.quote(str(folder / NAMES[0]))}" in capsys.readouterr().out
    assert sorted(path.name for path in folder.glob("*.ipynb")) == NAMES
    for name in NAMES:
        assert cells(folder / name, "code") == cells(ROOT / "notebooks" / name, "code")
        assert "<summary>Answer" in prose(folder / name)

    texts = {folder / name: prose(folder / name) for name in NAMES}
    texts |= {page: page.read_text(encoding="utf-8") for page in folder.glob("docs/*.md")}
    for path, text in texts.items():
        for link in re.findall(r"\]\((?!https?:)([^)#]+)", text):
            target = (path.parent / link).resolve()
            assert target.exists() and target.is_relative_to(folder.resolve()), (path.name, link)
        assert "papermill notebooks/" not in text


def test_homework_has_every_question_and_no_answer(tmp_path):
    main(["course", str(tmp_path), "--no-answers"])
    for name in NAMES:
        whole, homework = prose(ROOT / "notebooks" / name), prose(tmp_path / name)
        question = r"(?m)^\*\*\d\."
        assert re.findall(question, homework) == re.findall(question, whole) != []
        assert set(re.findall("<summary>(.*?)</summary>", homework)) <= {"Where to start"}
        assert "```python" not in homework.partition("## Exercises")[2]
        assert cells(tmp_path / name, "code") == cells(ROOT / "notebooks" / name, "code")


def test_nothing_is_overwritten_and_what_is_missing_is_restored(tmp_path, capsys):
    main(["course", str(tmp_path)])
    (tmp_path / NAMES[1]).write_text("my own work")
    (tmp_path / NAMES[2]).unlink()
    before = {path: path.read_bytes() for path in tmp_path.rglob("*.*")}
    capsys.readouterr()
    main(["course", str(tmp_path), "--no-answers"])
    said = capsys.readouterr().out
    assert {path: path.read_bytes() for path in before} == before
    assert (tmp_path / NAMES[2]).exists()
    assert "answers: 1." in said and f"as they are: {len(before)}." in said
    assert "may still have their answers" in said


def test_a_file_in_place_of_the_folder_is_refused(tmp_path):
    (tmp_path / "notes").write_text("mine")
    with pytest.raises(SystemExit, match="cannot be written to"):
        main(["course", str(tmp_path / "notes")])
    assert (tmp_path / "notes").read_text() == "mine"
