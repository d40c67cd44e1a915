"""Modules in a data root, such as an earlier release let anybody upload."""

# Those that are imported early, by a child process or a health check, late, or if they are there.
NAMES = "argparse typing json service workers pydantic multiprocessing email signal tifffile cupy"


def plant_modules(root):
    """Each only leaves its name. Returns a function that lists those that ran."""
    (marks := root.parent / "marks").mkdir()
    root.mkdir(exist_ok=True)
    for name in NAMES.split():
        (root / f"{name}.py").write_text(f"open({str(marks / name)!r}, 'w').close()\n")
    return lambda: sorted(path.name for path in marks.iterdir())
