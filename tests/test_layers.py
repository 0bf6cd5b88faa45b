"""The shape of the source: imports point down the layers, and private names stay at home.

An underscore on a module hides it from users. On a name, it hides that from the other packages.
"""

import ast
from collections import Counter, defaultdict
from graphlib import TopologicalSorter
from pathlib import Path

import qbdcore

ROOT = Path(qbdcore.__file__).parent
LAYERS = (
    "_errors _types _json _kernels _value _call _numerics distributions _solution streams _solvers "
    "_engine chains models fit planning files plans plot cli __main__"
)
RANKS = {name: rank for rank, name in enumerate(LAYERS.split())}
TREES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts): ast.parse(path.read_text("utf-8"))
    for path in ROOT.rglob("*.py")
    if path != ROOT / "__init__.py"
}
OF_NAMED_TUPLES = {"_replace", "_asdict", "_fields"}


def package(module):
    return module.partition(".")[0]


def nodes(kinds):
    return (
        (name, x) for name, tree in TREES.items() for x in ast.walk(tree) if isinstance(x, kinds)
    )


def imports():
    """Those inside functions too: the importer, the module, and the name."""
    for importer, node in nodes(ast.ImportFrom):
        if node.module.partition(".")[0] == "qbdcore":
            for alias in node.names:
                whole = f"{node.module}.{alias.name}".removeprefix("qbdcore.")
                if whole in TREES or whole in RANKS:
                    yield importer, whole, ""
                elif node.module != "qbdcore":
                    yield importer, node.module.removeprefix("qbdcore."), alias.name


def is_private(name):
    return name.startswith("_") and not name.endswith("__")


def test_imports_point_down_the_layers():
    assert [x for x in imports() if RANKS[package(x[1])] > RANKS[package(x[0])]] == []


def test_no_modules_import_each_other_in_a_circle():
    order = TopologicalSorter()
    for importer, module, _ in imports():
        order.add(importer, module)
    assert len(list(order.static_order())) > 100


def test_no_package_reaches_into_the_private_names_of_another():
    own = defaultdict(set)
    for module, node in nodes(ast.AST):
        if isinstance(node, ast.FunctionDef | ast.keyword):
            own[package(module)].add(getattr(node, "name", None) or node.arg)
        elif isinstance(getattr(node, "ctx", None), ast.Store):
            own[package(module)].add(getattr(node, "id", None) or getattr(node, "attr", None))
    # Every value is set up by `_set`, also where a function of its own package makes it.
    reaches = [
        (module, node.attr)
        for module, node in nodes(ast.Attribute)
        if is_private(node.attr)
        and node.attr not in own[package(module)] | OF_NAMED_TUPLES | {"_set"}
        and ast.unparse(node.value) not in ("self", "cls", "super()", "os")
    ]
    reaches += [x for x in imports() if is_private(x[2]) and package(x[0]) != package(x[1])]
    assert reaches == []


def test_no_two_classes_share_a_name():
    names = Counter(node.name for _, node in nodes(ast.ClassDef))
    assert [name for name, count in names.items() if count > 1] == []
