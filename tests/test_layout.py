"""What imports what, and what the package promises."""

import ast
import subprocess
import sys
from graphlib import TopologicalSorter
from importlib.util import resolve_name

import pytest
from support import ROOT

import qdpd

LAYERS = ["cli", "qdpd", "analysis", "coordinator", "store", "scenarios", "agent", "protocol"]


@pytest.mark.parametrize("folder", LAYERS)
def test_a_folder_imports_only_those_below_it(folder):
    for path in (ROOT / folder).rglob("*.py"):
        package = ".".join(["qdpd", *path.parent.relative_to(ROOT).parts[folder == "qdpd" :]])
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.level:
                target = [*resolve_name("." * node.level + (node.module or ""), package).split("."), ""][1]
                assert LAYERS.index(target if target in LAYERS else "qdpd") >= LAYERS.index(folder), path


def module_name(path):
    parts = path.relative_to(ROOT).with_suffix("").parts
    return ".".join(parts if parts[0] == "qdpd" else ["qdpd", *parts]).removesuffix(".__init__")


@pytest.mark.slow
def test_no_files_import_each_other_in_a_circle():
    """Imports inside functions, and those that are only for type checking, count too."""
    modules = {module_name(path): path for folder in LAYERS for path in (ROOT / folder).rglob("*.py")}
    imports = {name: set() for name in modules}
    for name, path in modules.items():
        package = name if path.name == "__init__.py" else name.rpartition(".")[0]
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom):
                source = resolve_name("." * node.level + (node.module or ""), package)
                members = [f"{source}.{alias.name}" for alias in node.names]
                imports[name] |= {member if member in modules else source for member in members} & modules.keys()
    assert "qdpd.protocol.coding.stream" in imports["qdpd.agent.node"]
    TopologicalSorter(imports).prepare()  # Raises CycleError, which lists the files.


def third_party_imports(code):
    report = (
        "import sys\n"
        "files = {name: getattr(module, '__file__', None) or '' for name, module in sys.modules.items()}\n"
        "print(*{name.partition('.')[0] for name, file in files.items() if 'site-packages' in file})"
    )

    def loaded(first):
        return set(
            subprocess.check_output([sys.executable, "-P", "-c", f"{first}\n{report}"], text=True)
            .splitlines()[-1]
            .split()
        )

    return loaded(code) - loaded("print('.')") - {"qdpd"}


@pytest.mark.slow
def test_an_agent_imports_five_libraries():
    imported = third_party_imports("import qdpd.agent.runtime.child") - {"typing_extensions"}  # msgspec's, if there.
    assert imported == {"zmq", "numpy", "msgpack", "msgspec", "bitarray"}


def test_help_imports_nothing_heavy():
    code = "import sys; sys.argv[1:] = ['--help']\nfrom qdpd.cli.main import main\ntry: main()\nexcept SystemExit: pass"
    assert not third_party_imports(code) & {"numpy", "zmq", "scipy", "matplotlib", "networkx", "sklearn", "rich"}


def test_the_public_names_are_all_there():
    classes = "Algorithm AlgorithmSetup Cost InputError Local Message Node Plan Quantizer QuantizerSetup Run"
    assert qdpd.__all__ == [*classes.split(), "check", "load", "plan", "run", "sweep"]
    assert all(getattr(qdpd, name).__doc__ for name in qdpd.__all__)
