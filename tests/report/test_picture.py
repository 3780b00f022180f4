"""The picture of faults by rank and step."""

import sys

import pytest

from lightning_draco.cli.report import main
from lightning_draco.report.entries import read_entries
from lightning_draco.report.picture import draw
from tests.report.lines import event, lane_event, text

matplotlib = pytest.importorskip("matplotlib")


@pytest.fixture
def path(tmp_path):
    path = tmp_path / "faults.jsonl"
    path.write_text(text([event(41, 2, host=r"$\nosuch{$")]))
    return path


def axes_of(path, events):
    path.write_text(text(events))
    return draw(read_entries(str(path), pytest.fail)).axes[0]


def test_marks_lie_at_their_rank_and_step_and_the_scripts_are_hollow(path):
    events = [event(step, step, "batch") for step in range(3)]
    axes = axes_of(path, [*events, event(9, 1, "batch", job="2", host="007"), lane_event(5, ["a", "b"])])
    labels = [label.get_text() for label in axes.get_yticklabels()]
    marks = {line.get_label(): [(x, labels[int(y)]) for x, y in line.get_xydata()] for line in axes.lines}
    assert marks == {
        "batch": [(9, "007 · rank 1")],
        "wrong sum in a lane": [(5, "2 hosts · lane 0")],
        "batch (script)": [(0, "node-0 · rank 0"), (1, "node-1 · rank 1"), (2, "node-2 · rank 2")],
    }
    assert [line.get_label() for line in axes.lines if line.get_markerfacecolor() == "white"] == ["batch (script)"]
    assert [label.get_text() for label in axes.get_yticklabels() if label.get_weight() == "bold"] == ["007 · rank 1"]


def test_among_many_ranks_and_steps_one_bad_host_is_labelled_and_on_top(path):
    events = [event(0, rank, "random state") for rank in range(500)]
    axes = axes_of(path, [*events, *(event(step, 0, "random state") for step in range(3000)), event(7, 77)])
    labels = [label.get_text() for label in axes.get_yticklabels()]
    assert "node-77 · rank 77" in labels
    assert len(labels) < 60
    own, script = axes.lines
    assert own.get_zorder() > script.get_zorder()
    assert len(script.get_xdata()) <= 1000


def test_a_name_is_never_typeset(path, capsys):
    path.write_text(path.read_text() + text([event(1, 5, host="$x$")]))
    picture = path.parent / "new" / "faults.SVG"
    with matplotlib.rc_context({"text.usetex": True}):
        assert main([str(path), "--picture", str(picture)]) == 0
    assert "nosuch" in picture.read_text()
    assert capsys.readouterr().err == ""


def test_an_empty_file_gets_a_picture_too(path, capsys):
    path.write_text("")
    picture = path.with_suffix(".png")
    assert main([str(path), "--exclude", "--picture", str(picture)]) == 0
    assert picture.read_bytes().startswith(b"\x89PNG")
    assert capsys.readouterr().out == ""


@pytest.mark.parametrize(("ending", "message"), [("", "must end in .png"), ("/faults.png", "can't be written")])
def test_a_bad_name_for_the_picture_leaves_the_events_alone(path, capsys, ending, message):
    path.write_text("\n")
    assert main([str(path), "--picture", f"{path}{ending}"]) == 1
    assert message in capsys.readouterr().err
    assert path.read_text() == "\n"


def test_only_the_picture_needs_matplotlib(path, capsys, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    assert main([str(path), "--picture", str(path.with_suffix(".png"))]) == 1
    out, err = capsys.readouterr()
    assert "Hosts to drain" in out
    assert "pip install lightning-draco[report]" in err
