import json
import os
import re
import signal
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from benchmarks.problems import exact, relative_error
from benchmarks.processes import Process, free_port, until
from service.cli import main
from tests.lrcore.events.sensors import sensors


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(signal, "signal", lambda *arguments: None)

    def call(*arguments):
        return main(list(map(str, arguments))), *capsys.readouterr()

    return call


def test_help_loads_no_heavy_library():
    code = "from service.cli.arguments import *; build_parser().format_help(); "
    code += "print('numpy' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "False\n"


def test_a_labelled_table_goes_straight_in(run, client, tmp_path):
    problem = exact((200, 12), 2, 0.02)
    days = pd.date_range("2024-01-01", periods=200).astype(str)
    pd.DataFrame(problem.data, days, list("abcdefghijkl")).to_csv("table.csv", sep=";", decimal=",")
    flags = ("--scheduler", client.scheduler.address, "--report", "view.html", "--json")
    code, out, _ = run("decompose", "table.csv", "out.zarr", "--param", "max_iter=300", *flags)
    stored = xr.open_zarr("out.zarr")
    assert (code, json.loads(out)["rank"]) == (0, 2)
    assert relative_error(stored.low_rank.values, problem.truth) < 1e-8
    assert stored.low_rank.sel(row="2024-01-03", column="b") == pytest.approx(problem.truth[2, 1])
    assert {path.name for path in tmp_path.iterdir()} == {"table.csv", "out.zarr", "view.html"}

    assert run("project", "table.csv", "new.zarr", "--basis", "out.zarr", *flags)[0] == 0
    assert relative_error(xr.open_zarr("new.zarr").low_rank.values, problem.truth) < 1e-8
    pd.DataFrame(problem.data, days, list("bacdefghijkl")).to_csv("swapped.csv")
    code, _, error = run("project", "swapped.csv", "bad.zarr", "--basis", "out.zarr", *flags)
    assert (code, "`column` labels" in error) == (2, True)


@pytest.mark.parametrize(
    ("arguments", "code", "words"),
    [
        ("decompose absent.zarr out.zarr", 2, "no Zarr store"),
        ("decompose in.npy out.zarr --rank 9", 2, "cannot have rank 9"),
        ("decompose in.npy out.zarr --outputs all", 2, "`outputs`"),
        ("decompose in.npy in.npy --overwrite", 2, "Choose another"),
        ("track in.npy out.zarr --box 1,2,3,4", 2, "frames x height"),
        ("decompose in.npy out.zarr --memory-limit 4", 2, "with its unit"),
        ("demo in.npy", 2, "is a file"),
        ("convert in.npy .", 2, "not an earlier conversion"),
        ("serve --host 0.0.0.0", 2, "Set LRCORE_TOKEN"),
        ("serve --port many", 2, "--port"),
        (f"status --url http://127.0.0.1:{free_port()}", 3, "lrcore serve"),
    ],
    ids=lambda value: str(value)[:30],
)
def test_an_error_is_one_clear_line(run, tmp_path, arguments, code, words):
    np.save("in.npy", np.eye(4))
    found, out, error = run(*arguments.split())
    assert (found, out, error.count("\n")) == (code, "", 1)
    assert words in error
    assert [path.name for path in tmp_path.iterdir()] == ["in.npy"]


def test_submit_status_and_cancel(run, service, monkeypatch):
    monkeypatch.setenv("LRCORE_URL", service.url)
    code, out, _ = run("submit", "small.zarr", "cli.zarr", "--method", "cwm", "--wait", "--json")
    assert (code, json.loads(out)["result"]["method"]) == (0, "cwm")
    assert run("submit", "small.zarr", "cli.zarr")[0] == 2
    endless = ("--method", "facten", "--tol", 0, "--max-iter", 99_999)
    name = run("submit", "large.zarr", "cli-long.zarr", *endless)[1].split()[0]
    assert name in run("status")[1]
    assert "cancelled" in run("cancel", name)[1]
    assert run("status", name)[0] == 4


def test_bad_data_on_a_worker_is_one_line(store, tmp_path):
    source = store(np.array([[1, 2], [np.inf, 4]]))
    command = [sys.executable, "-m", "lrcore", "decompose", source, tmp_path / "out.zarr"]
    done = subprocess.run(command, capture_output=True, text=True)
    assert (done.returncode, done.stderr.count("\n")) == (2, 1)
    assert "index (1, 0)" in done.stderr


@pytest.mark.slow
def test_ctrl_c_leaves_nothing(store, adopt, tmp_path):
    source, folder = store(exact(600, 3, 0.05, noise=0.1).data), tmp_path / "results"
    flags = ["--method", "facten", "--tol", 0, "--max-iter", 99_999, "--workers", 1]
    command = adopt(
        Process(["lrcore", "decompose", source, folder / "out.zarr", *flags], tmp_path / "log")
    )
    until(lambda: list(folder.glob("*/checkpoint.npz")))
    os.killpg(command.popen.pid, signal.SIGINT)  # As a terminal does.
    assert command.popen.wait(60) == 130
    assert command.log.read_text() == "lrcore: interrupted\n"
    assert not list(folder.iterdir())


@pytest.mark.parametrize(("stop", "code"), [(signal.SIGTERM, 143), (signal.SIGKILL, -9)])
@pytest.mark.slow
def test_a_command_that_was_ended_resumes(run, client, adopt, tmp_path, stop, code):
    np.save("in.npy", exact(600, 3, 0.05, noise=0.1).data)
    flags = ["--method", "facten", "--tol", 0, "--max-iter", 115, "--param", "rho=1.01", "--json"]
    words = ["decompose", "in.npy", "out/a.zarr", *flags, "--scheduler", client.scheduler.address]
    command = adopt(Process(["lrcore", *words], tmp_path / "log"))
    until(lambda: list(tmp_path.glob("out/*/checkpoint.npz")))
    command.popen.send_signal(stop)
    assert command.popen.wait(60) == code
    assert "Resumed from a checkpoint." in json.loads(run(*words)[1])["notes"]
    assert os.listdir("out") == ["a.zarr"]


def test_the_command_ends_with_the_events(run):
    data, _, noise = sensors(1, 1500, 10)
    data[900, 2] += 100 * noise
    pd.DataFrame(data).add_prefix("\x1b[2J").to_csv("in.csv", index=False)
    code, out, _ = run("decompose", "in.csv", "out.zarr", "--export", "r.html")
    *_, report, headline, first = out.splitlines()
    assert (code, report, headline) == (0, "report: r.html", "1 event with a score of 5 or more:")
    assert first.split()[1:] == ["row", "900", "spike", r"\x1b[2J2"] and "\x1b" not in out


def test_exporting(run, tmp_path):
    pd.DataFrame(exact((60, 8), 1, 0.02).data, columns=list("abcdefgh")).to_csv("in.csv")
    code, _, error = run("decompose", "in.csv", "cleaned.csv")
    remedy = re.search(r"`lrcore (export .*?)`", error)[1]
    assert (code, run(*remedy.split())[0]) == (0, 0)
    flags = ("--outputs", "factors", "--export", "direct.csv")
    assert run("decompose", "in.csv", "out.zarr", *flags)[0] == 0
    assert (tmp_path / "direct.csv").read_text() == (tmp_path / remedy.split()[-1]).read_text()
    assert run("export", "out.zarr", "r.html")[:2] == (0, "report: r.html\n")
    assert "showReport(" in (tmp_path / "r.html").read_text()
    assert "--overwrite" in run("export", "out.zarr", "r.html")[2]
    assert "--part" in run("export", "out.zarr", "s.html", "--part", "sparse")[2]
    for target, words in (("in.csv", "overwrite the input"), ("a.doc", "one of: .csv")):
        code, _, error = run("decompose", "in.csv", "no.zarr", "--overwrite", "--export", target)
        assert (code, words in error, os.path.exists("no.zarr")) == (2, True, False)
