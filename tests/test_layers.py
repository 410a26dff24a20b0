"""The layout of docs/layout.md."""

import ast
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parents[1] / "bleaq_jax"
LAYERS = [  # from the top
    ["__init__", "__main__"],
    ["cli"],
    ["studies"],
    ["plot"],
    ["suites", "formats"],
    ["many", "pareto"],
    ["solve", "respond", "verify"],
    ["runtime"],
    ["method"],
    ["paper"],
    ["leader"],
    ["follower"],
    ["judge"],
    ["functions"],
    ["result"],
    ["fitted", "workers"],
    ["problem", "budget", "storage", "statuses"],
    ["settings"],
    ["numerics", "internals", "text"],
]
DEPTH = {name: depth for depth, names in enumerate(LAYERS) for name in names}
SOURCES = {
    path.relative_to(PACKAGE).with_suffix("").parts: ast.parse(path.read_text("utf-8"))
    for path in PACKAGE.rglob("*.py")
}


def imports(tree):
    for node in ast.walk(tree):
        if isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}".split(".") for alias in node.names)
        elif isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)


@pytest.mark.parametrize("parts", SOURCES, ids="/".join)
def test_imports_point_down(parts):
    rooms = {name[1] for name in imports(SOURCES[parts]) if name[0] == "bleaq_jax" and name[1:]}
    assert [room for room in rooms - {parts[0]} if DEPTH[room] <= DEPTH[parts[0]]] == []


SIDED = {"leader", "follower", "judge", "numerics"}


@pytest.mark.parametrize("parts", [p for p in SOURCES if p[0] in SIDED], ids="/".join)
def test_a_folder_says_where_its_files_run(parts):
    names = list(imports(SOURCES[parts]))
    libraries, sides = {name[0] for name in names}, {part for name in names for part in name[2:3]}
    if parts[1] == "host":  # it may hand traced code to the oracle, to be compiled
        assert "jax" not in libraries
    elif parts != ("follower", "choice"):  # which builds the host's followers
        assert not libraries & {"scipy", "highspy", "daqp"}
        assert "host" not in sides
        assert parts[1] == "traced" or "traced" not in sides


def test_only_one_room_touches_a_users_function():
    """`problem` only tests that they are callable, and `cli` that they are there."""

    def touches(node):
        return isinstance(node, ast.Attribute) and node.attr in ("objective", "solver")

    def reaches(node):
        return isinstance(node, ast.Constant) and node.value == "objective"

    rooms = {
        parts[0]
        for parts, tree in SOURCES.items()
        if any(touches(node) or reaches(node) for node in ast.walk(tree))
    }
    assert rooms - {"suites"} == {"functions", "problem"}


def test_private_interfaces_are_used_in_one_place():
    private = {
        parts
        for parts, tree in SOURCES.items()
        for name in imports(tree)
        if name[0] in ("jax", "jaxlib") and {"_src", "experimental", "xla_client"} & set(name)
    }
    assert private == {("internals",)}
