"""Fails if code outside a dialect's folder tests its name or imports from it."""

import ast
import sys
from collections.abc import Iterator
from pathlib import Path

from rawproxy._dialects import CLIENT_DIALECTS

PACKAGE = Path(__file__).parents[1] / "rawproxy"
TABLES = ("_dialects/__init__.py", "_config/providers.py")
# These speak another dialect on purpose.
BORROWERS = {
    "_dialects/feed/__init__.py": {"chat"},  # takes Chat's requests
    "_dialects/chat/mixed.py": {"messages", "responses"},  # reads their shapes on Chat's path
    "_cli/probe.py": {"chat"},  # is a client
    "_cli/agent_settings.py": {"responses"},  # writes Codex's catalog
}
# Other programs' words that only look like a dialect's name: a command, and a kind of model.
LOOKALIKES: dict[str, set[object]] = {
    "_cli/agents.py": {"gemini"},
    "_cli/agent_settings.py": {"chat"},
}
# Also a field of most request bodies, so it counts only where it is compared with something.
FIELD = "messages"


def findings(path: str, source: str) -> Iterator[str]:
    foreign = {name for name in CLIENT_DIALECTS if not path.startswith(f"_dialects/{name}/")}
    for node in ast.walk(ast.parse(source)) if path not in TABLES else ():
        for name in foreign & _names_in(node, path):
            yield f"{path}:{getattr(node, 'lineno', 0)}: ask the dialect's record, not for {name!r}"


def _names_in(node: ast.AST, path: str) -> set[object]:
    match node:
        case ast.Constant(value) if value != FIELD:
            return _constants(node) - LOOKALIKES.get(path, set())
        case ast.Compare(left, [ast.In() | ast.NotIn()], [right]):
            listed = isinstance(right, ast.Tuple | ast.List | ast.Set)
            return _constants(left, *ast.iter_child_nodes(right)) if listed else set()
        case ast.Compare(left, _, others):
            return _constants(left, *others)
        case ast.MatchValue(value) | ast.Subscript(ast.Name("DIALECTS" | "CLIENT_DIALECTS"), value):
            return _constants(value)
        case ast.ImportFrom(module, names, level):
            folders = ["rawproxy", *path.split("/")][:-level] if level else []
            steps = [*folders, *(module.split(".") if module else ())]
            imported = steps[2:3] or [each.name for each in names]
            return (
                {*imported} - BORROWERS.get(path, set()) if steps[1:2] == ["_dialects"] else set()
            )
    return set()


def _constants(*nodes: ast.AST) -> set[object]:
    return {node.value for node in nodes if isinstance(node, ast.Constant)}


if __name__ == "__main__":
    files = {file.relative_to(PACKAGE).as_posix(): file for file in PACKAGE.rglob("*.py")}
    found = [line for path, file in files.items() for line in findings(path, file.read_text())]
    sys.exit("\n".join(sorted(set(found))) or 0)
