"""What `draco-report` prints."""

import json
import os
from pathlib import Path

import fsspec
import pytest

from lightning_draco.cli.report import main
from tests.report.lines import event, lane_event, text

RELEASE = Path(__file__).parents[1] / "release" / "v1"
TWO = text([event(1, 1), event(500, 2)])
FIRST, SECOND = TWO.splitlines(keepends=True)


@pytest.fixture
def report(tmp_path, capsys):
    """Run the command on a file with the given content, and return the status, the output and the errors."""

    def run(content, *flags):
        path = tmp_path / "faults[1].jsonl"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return main([str(path), *flags]), *capsys.readouterr()

    return run


def test_the_report_has_totals_lanes_findings_and_hosts(report):
    device = {"device": 0, "uuid": "GPU-1"}
    evidence = {"tensor": "net.3.weight.grad", "differing": 1, "size": 128, "max_difference": 0.25}
    events = [event(step, 3 + step % 3, "batch", host="node-3") for step in range(4)]
    events += [event(41, 2, **device, **evidence), event(41, 2, None, "state", **device)]
    events += [event(41, 2, "weights", job="8813", **device), event(7, 1, None, "protocol", host="node-2", device=1)]
    status, out, err = report(text([*events, lane_event(9, ["node-0", "node-3"])]))
    totals, lanes, findings, drain = out.split("\n\n")
    assert totals.splitlines() == [
        "Host    Device   Ranks  Events  Steps  First  Last  Script's  Causes",
        "node-3  -        3-5         4      4      0     3         4  batch 4",
        "node-2  0 GPU-1  2           3      2     41    41         0  arithmetic 2, weights 1",
        "node-2  1        1           1      1      7     7         0  unknown (protocol) 1",
    ]
    assert lanes.splitlines()[-1] == "0     0,3         1      1      9     9  node-0, node-3"
    assert findings.startswith("The script's doing: 4 events of ranks 3-5, steps 0 to 3\n")
    assert "__getitem__" in findings
    assert drain.splitlines() == [
        "Hosts to drain:",
        "  node-2: 4 events, steps 7 to 41. At step 41, net.3.weight.grad differed in 1 of 128 values, by up to 0.25.",
    ]
    assert (status, err) == (0, "")


def test_a_difference_without_a_number_is_a_nan(report):
    assert "in 2 of 8 values, with a NaN" in report(text([event(1, 1, tensor="w", differing=2, size=8)]))[1]


def test_the_list_is_bare_and_empty_if_the_script_explains_all(report):
    assert report(TWO, "--exclude") == (0, "node-1,node-2\n", "")
    assert report(text([event(1, 0, "random state")]), "--exclude") == (0, "", "")


def test_a_verdict_that_changes_later_counts_as_it_ends(report):
    events = [event(0, 1), event(1, 2), *(event(step, 0) for step in range(2, 50))]
    assert report(text(events), "--exclude")[1] == "node-0,node-1,node-2\n"


def test_the_first_releases_files_are_read_together(capsys):
    paths = [str(RELEASE / code / "draco-faults.jsonl") for code in ("cyclic", "repetition", "cyclic")]
    assert main(paths) == 0
    assert capsys.readouterr().out.endswith("node-1: 9 events, steps 0 to 3.\n  node-2: 6 events, steps 1 to 7.\n")


def test_a_pipe_is_read(capsys):
    reader, writer = os.pipe()
    with open(writer, "w") as file:
        file.write(TWO)
    with open(reader):
        assert main([f"/dev/fd/{reader}", "--exclude"]) == 0
    assert capsys.readouterr().out == "node-1,node-2\n"


def test_no_pattern_reaches_across_urls(tmp_path, capsys):
    urls = [f"memory://{tmp_path.name}/{rank}.jsonl" for rank in range(3)]
    for rank, url in enumerate(urls):
        fsspec.filesystem("memory").pipe_file(url, text([event(rank, rank, job=None)]).encode())
    assert main([*urls, "--exclude"]) == 0
    assert capsys.readouterr().out == "node-0,node-1,node-2\n"


@pytest.mark.parametrize(
    "content",
    [
        pytest.param(TWO.replace("\n", "\r\n"), id="CRLF"),
        pytest.param(f"\ufeff{FIRST}\ufeff{SECOND}", id="BOM"),
        pytest.param(TWO.replace('"rank": 2', '"rank": 2.0'), id="through pandas"),
        pytest.param(TWO.encode("utf-16"), id="UTF-16"),
        pytest.param(f"\n{FIRST} \n{SECOND}\n", id="empty lines"),
        pytest.param(TWO.replace("\n", ""), id="no line ends"),
    ],
)
def test_other_spellings_give_the_same_report(report, content):
    assert report(content) == report(TWO)


@pytest.mark.parametrize(
    ("content", "note"),
    [
        (TWO + FIRST[:50], "Line 3 is cut off"),
        (FIRST + FIRST[:70] + SECOND, "Line 2 is damaged"),
        (FIRST + "\0" * 99 + SECOND, "Line 2 is damaged"),
        (FIRST.encode() + b"\xff\x1b[2J\n" + SECOND.encode(), "Line 2 is damaged"),
        (FIRST + "[" * 100_000 + "\n" + SECOND, "Line 2 is damaged"),
        (TWO + "junk\n" * 100, "problems in 95 more lines"),
        (TWO + text([event(1, 5, host=7)]), "Line 3 was skipped, as its `host` must be text, but is 7."),
        (TWO + text([event("1", 5)]), '`step` must be a whole number, but is "1"'),
        (TWO + text([event(10**400, 5)]), "`step` must be a whole number"),
        (TWO + text([event(1, True)]), "`rank` must be a whole number, but is true"),
        (TWO + text([lane_event(1, "node-5")]), "`hosts` must be a list of names"),
        (TWO + text([event(1, 5, version="2")]), "no valid `version`"),
        (FIRST + text([event(500, 2, group=[[0]])]), "Line 2 counts without its `group`"),
        (FIRST + text([event(500, 2, cause={})]), "Line 2 counts without its `cause`"),
    ],
    ids=lambda value: value[:30] if len(value) < 80 else "",
)
def test_damage_is_noted_and_the_rest_is_read(report, content, note):
    status, out, err = report(content, "--exclude")
    assert (status, out) == (0, "node-1,node-2\n")
    assert note in err


@pytest.mark.parametrize("content", ["", "\r\n", "\ufeff", FIRST[:4], FIRST[:60]])
def test_a_file_without_a_whole_line_has_no_faults(report, content):
    status, out, err = report(content)
    assert (status, out) == (0, "No faults.\n")
    assert ("cut off" in err) == content.startswith("{")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        pytest.param(bytes(range(256)) * 4, "None of its lines is a fault event", id="binary"),
        pytest.param("step,loss\n1,0.5\n", "None of its lines is a fault event", id="CSV"),
        pytest.param('{"loss": 0.5}\n', "Line 1 has no valid `version`", id="another log"),
        pytest.param(TWO + '{"version": 4}\n', "pip install --upgrade lightning-draco", id="newer"),
    ],
)
def test_a_file_that_cant_be_understood_is_refused(report, content, message):
    status, out, err = report(content)
    assert (status, out) == (1, "")
    assert message in err


@pytest.mark.parametrize(
    ("path", "message"),
    [("{}/none.jsonl", "writes none until it sees a fault"), ("{}", "is a folder"), ("nosuch://a", "can't be read")],
)
def test_a_bad_path_fails_but_the_other_files_are_read(report, tmp_path, path, message):
    path = path.format(tmp_path)
    status, out, err = report(TWO, path, "--exclude")
    assert (status, out) == (1, "node-1,node-2\n")
    assert err.startswith(f"{path}: ")
    assert message in err


def test_names_that_look_like_numbers_stay_as_they_are(report):
    hosts = ["007", "1e5", "7", "gpu_1.example.org"]
    assert report(text(event(0, 0, host=host) for host in hosts), "--exclude") == (0, ",".join(hosts) + "\n", "")


@pytest.mark.parametrize(
    "host", ["a,b", "n[1-9]", "a b", "$(id)", "a;b", "*", "-w", "etc/hosts", "ALL", "", "a\n", "\x1b[2J", "\ud800"]
)
def test_a_name_that_could_mean_more_is_quoted_and_never_passed_on(report, host):
    content = FIRST + text([event(9, 5, host=host, uuid=host, tensor=host), lane_event(9, [host, "b"])])
    status, out, err = report(content, "--exclude")
    assert (status, out) == (1, "node-1\n")
    assert err.startswith(f"{json.dumps(host)}: This host should be drained")
    status, out, _ = report(content)
    assert status == 0
    assert f"\n  {json.dumps(host)}: 1 event" in out
    assert out.replace("\n", "").isprintable()
