"""Lists the public surface: names, parameters, flags, settings, routes and their fields.

At a release, record it: python tests/released/surface.py > tests/released/surface-COMMIT.txt
"""

import argparse
import dataclasses
import inspect
import json
import tempfile
import urllib.request
from importlib import import_module
from pathlib import Path
from unittest import mock

from benchmarks.processes import Service, started

PACKAGES = ("lrcore", "lrcore.vision", "workers", "service")


def python_names():
    for package in map(import_module, PACKAGES):
        for name in [*package.__all__, *(["RobustPCA"] if package.__name__ == "lrcore" else [])]:
            yield from _described(f"{package.__name__}.{name}", getattr(package, name))


def _described(name, thing):
    yield name
    if inspect.isclass(thing):
        yield from (f"{name} is a {base.__name__}" for base in thing.__mro__ if _is_public(base))
        fields = dataclasses.fields(thing) if dataclasses.is_dataclass(thing) else ()
        yield from (f"{name}.{field.name}" for field in fields if field.name[0] != "_")
        for base in filter(_is_ours, thing.__mro__):
            for member, value in vars(base).items():
                if member[0] != "_" or (member == "__init__" and not fields):
                    yield from _described(f"{name}.{member}", value)
    elif inspect.isfunction(thing):
        for position, one in enumerate(inspect.signature(thing).parameters.values()):
            place = position if one.kind == one.POSITIONAL_OR_KEYWORD else one.kind.name.lower()
            default = "" if one.default is one.empty else f"={one.default!r}"
            yield f"{name}({place}: {one.name}{default})"


def _is_ours(kind):
    return kind.__module__.split(".")[0] in PACKAGES


def _is_public(kind):
    return issubclass(kind, Exception) or kind is tuple


def flags():
    from service.cli import main

    with mock.patch.object(argparse.ArgumentParser, "parse_args", autospec=True) as parse:
        parse.side_effect = SystemExit
        try:
            main(["serve"])
        except SystemExit:
            (commands,) = parse.call_args.args[0]._subparsers._group_actions
    for command, parser in commands.choices.items():
        for action in parser._actions:
            for flag in action.option_strings or [action.dest.upper()]:
                yield f"lrcore {command} {flag}"


def routes(url):
    def get(path):
        with urllib.request.urlopen(url + path) as answer:
            return json.load(answer)

    api = get("/openapi.json")
    for path, operations in api["paths"].items():
        for verb, operation in operations.items():
            route = f"{verb.upper()} {path}"
            yield from (f"{route} -> {code}" for code in operation["responses"] if code < "3")
            yield from (f"{route} ? {one['name']}" for one in operation.get("parameters", ()))
    schemas = api["components"]["schemas"]
    schemas |= {f"method {one['name']}": one["params"] for one in get("/v1/methods")["methods"]}
    for name, schema in schemas.items():
        for field, described in schema.get("properties", {}).items():
            yield f"{name}: {field}"
            if name == "Spec":
                yield f"Spec: {field}={described.get('default')!r}"
            yield from (f"{name}: {field} may be {choice}" for choice in _choices(described))


def _choices(schema):
    yield from schema.get("enum", ())
    for inner in [*schema.get("anyOf", ()), *([schema["items"]] if "items" in schema else [])]:
        yield from _choices(inner)


def surface(url):
    return {*python_names(), *flags(), *routes(url)}


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder, started() as adopt:
        print(*sorted(surface(adopt(Service(Path(folder), "--workers", 0)).ready().url)), sep="\n")
