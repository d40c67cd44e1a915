import json
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest
import zarr
from PIL import Image

from benchmarks.processes import BIN
from lrcore.methods import METHODS
from lrcore.uses.projection import ProjectParams
from lrcore.uses.tracking import TrackParams
from lrcore.vision.scenes import moving_scene
from service.settings import Settings
from workers.jobs.spec import Spec

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / page).read_text(), re.S)


def run(command, folder):
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.fixture(scope="module")
def localised(service):
    """Points an example at the tests' own service, which holds a scene like the demo's."""
    zarr.create_array(service.root / "scene.zarr", data=moving_scene(40, 48, 64)[0])
    places = {"http://127.0.0.1:8000": service.url, ".venv/bin": BIN, "lrcore-demo": service.root}
    return lambda text: re.sub("|".join(map(re.escape, places)), lambda m: str(places[m[0]]), text)


@pytest.mark.parametrize("page", ["README.md", "docs/api.md", "docs/uses.md"])
def test_python_examples(page, localised, tmp_path):
    code = "\n".join(blocks(page, "python"))
    assert "assert" in code
    # With -c, the workers' processes do not run the whole page again.
    run([sys.executable, "-c", localised(code)], tmp_path)


@pytest.mark.slow
def test_the_recipes(tmp_path):
    run([sys.executable, "-c", "\n".join(blocks("docs/recipes.md", "python"))], tmp_path)
    commands = "".join(blocks("docs/recipes.md", "sh"))
    said = run(["bash", "-ec", f"exec 2>&1; PATH={BIN}:$PATH\n{commands}"], tmp_path)
    (warning,) = re.findall("warning.*", said)
    assert "mostly an estimate" in warning  # Of the ratings.
    assert len(re.findall("^> 2025", said, re.M)) == 5  # From `diff`.
    assert "<" not in (tmp_path / "metals-cleaned.csv").read_text()
    assert (tmp_path / "odd.csv").read_text().splitlines()[1].startswith("7,11,80,")


def test_the_readmes_shell_examples(localised, tmp_path):
    curl, command = blocks("README.md", "sh")[2:]
    answers = run(["bash", "-ec", localised(curl)], tmp_path)
    assert json.loads(answers[answers.rindex('{"output"') :])["rank"] == 2
    assert "rank 2" in run(["bash", "-ec", localised(command)], tmp_path)
    assert (tmp_path / "parts.html").stat().st_size > 10_000


@pytest.mark.parametrize(
    ("script", "file", "flags", "says"),
    [
        ("foreground", None, "", r"\d\.\d% of the pixels"),
        ("structure", None, "", r"tracks: \S+e-(09|1\d)"),
        (
            "structure",
            "tracks/shark.npz",
            "--variable M --rank 6 --spoil 0.3",
            r"tracks: \S+e-(09|1\d)",
        ),
        ("faces", None, "", "picture"),
        ("faces", "faces/yaleB01.npz", "--variable frames --lights {}", "picture"),
    ],
)
@pytest.mark.slow
def test_worked_examples_draw_a_picture(script, file, flags, says, public, tmp_path):
    own = []
    if file:
        path = public(os.path.dirname(file)) / os.path.basename(file)
        own = [path, *(flag.format(path) for flag in flags.split())]
    assert re.search(says, run([sys.executable, ROOT / f"examples/{script}.py", *own], tmp_path))
    assert len(Image.open(tmp_path / f"{script}.png").getcolors(1 << 24)) > 100


@pytest.mark.parametrize(
    ("page", "names"),
    [
        (
            "methods",
            {name for method in METHODS.values() for name in method.params.model_fields},
        ),
        ("methods", METHODS),
        ("uses", {*ProjectParams.model_fields, *TrackParams.model_fields}),
        ("api", Spec.model_fields),
        ("operations", ["--" + name.replace("_", "-") for name in Settings.model_fields]),
    ],
)
def test_every_option_is_described(page, names):
    text = (ROOT / f"docs/{page}.md").read_text()
    assert [name for name in names if f"`{name}`" not in text] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for file, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / file if file else page
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.M)
            assert anchor in [
                re.sub(r"[^\w -]", "", one.lower()).replace(" ", "-") for one in headings
            ]
