"""How a dialect says which fields of a request it carries.

Each dialect has a `settings.py` with a row for every field that it reads. Rows of two dialects that
have the same name are the same setting. A field crosses only if both dialects have such a row, or
if its row is `always`. The hub names every other field as dropped, so nothing that a reader skips
or a writer forgets to mention is lost in silence.
"""

from collections.abc import Callable, Iterable, Iterator
from itertools import chain
from typing import Any, NamedTuple, TypeAlias

from .._model import Doc


class Setting(NamedTuple):
    """One row. Make it with `copied`, `coded` or `always`."""

    name: str  # empty if every backend has it
    path: str  # dotted, and through lists
    is_copied: bool = False
    values: tuple[Any, ...] | None = None  # the row is only about these, in lower case
    usual: tuple[Any, ...] = ()  # values that ask for nothing
    words: dict[str, str] | None = None  # the dialect's own word for each value that it has
    read: Callable[[Any], Any] | None = None  # gives None for a value that must not cross
    fit: Callable[[Any], Any] | None = None  # gives the nearest value that the API takes
    unless: Callable[[Doc], Any] | None = None  # true of a body beside which the API refuses it
    is_documented: bool = True  # if not, clients may send it, but other dialects' values do not go


def copied(name: str, path: str = "", **details: Any) -> list[Setting]:
    """A value that the hub copies from one body to the other. No reader or writer sees it."""
    return [Setting(name, path or name, True, **details)]


def coded(name: str, *paths: str, **details: Any) -> list[Setting]:
    """A setting that the dialect's reader puts into `Request`, and that its writer writes."""
    return [Setting(name, path, **details) for path in paths]


def always(paths: str, **details: Any) -> list[Setting]:
    """Fields that reach every backend in some form, or that need nothing of a backend.

    The paths are separated by spaces, and `a.{b,c}` stands for `a.b a.c`.
    """
    rows = []
    for path in paths.split():
        stem, _, endings = path.rstrip("}").partition("{")
        rows += [Setting("", stem + ending, **details) for ending in endings.split(",")]
    return rows


class Given(NamedTuple):
    """A field that a request has."""

    path: str
    row: Setting | None  # None if the dialect does not declare it
    values: list[Any]  # one for each place where it stands


_Tree: TypeAlias = "dict[str, _Tree | list[Setting]]"
_NOTHING: tuple[Any, ...] = (None, "", [])


class Declaration:
    """One dialect's rows."""

    def __init__(
        self,
        *groups: list[Setting],
        read_types: Iterable[str] = (),
        spelling: Callable[[str], str] = str,
    ) -> None:
        """`read_types` are the types of block, item and tool that the reader takes apart.

        The others are carried as text or dropped whole, so their fields are not looked at.
        """
        self.rows = [*chain(*groups)]
        self.copied = [row for row in self.rows if row.is_copied]
        self.carried = {row.name for row in self.rows if row.is_documented}
        self._read_types = (None, *read_types)
        self._spelling = spelling
        self._tree: _Tree = {}
        for row in self.rows:
            *steps, last = row.path.split(".")
            branch: Any = self._tree
            for step in steps:
                branch = branch.setdefault(step, {})
            branch.setdefault(last, []).append(row)
        self._prune(self._tree)

    def given(self, body: Doc) -> Iterator[Given]:
        """The fields that ask for something, apart from those that always cross."""
        return self._walk([body], self._tree, "", False)

    def _walk(self, holders: list[Doc], tree: _Tree, prefix: str, in_list: bool) -> Iterator[Given]:
        # A history is long but has few kinds of field, so each level is looked at all at once.
        for key in sorted(set().union(*holders)) if holders[1:] else holders[0]:
            name = key if key in tree else self._spelling(key)
            if (node := tree.get(name)) == []:
                continue
            if isinstance(node, dict):
                values = [holder[key] for holder in holders if key in holder]
                lists = [value for value in values if type(value) is list]
                if inner := [each for each in chain(values, *lists) if type(each) is dict]:
                    yield from self._walk(inner, node, f"{prefix}{name}.", in_list or bool(lists))
            elif values := self._values(holders, key, in_list):
                yield from _by_row(prefix + (name if node else key), node or [], values)

    def _values(self, holders: list[Doc], key: str, in_list: bool) -> list[Any]:
        if not in_list:
            return [holder[key] for holder in holders if holder.get(key) not in _NOTHING]
        # In a block or a tool, a flag that is false is the same as none.
        return [h[key] for h in holders if h.get(key) and h.get("type") in self._read_types]

    def _prune(self, tree: _Tree) -> None:
        """Leave no rows for the fields that always cross, so that the walk passes them quickly."""
        for node in tree.values():
            if isinstance(node, dict):
                self._prune(node)
            elif all(not row.name and row.values is None for row in node):
                node.clear()


def _by_row(path: str, rows: list[Setting], values: list[Any]) -> Iterator[Given]:
    """A field such as `include` lists several wishes, and each may have a row of its own."""
    if rows and rows[0].values is None:
        if asking := [value for value in values if value not in rows[0].usual]:
            yield Given(path, rows[0], asking)
        return
    if not rows:
        yield Given(path, None, values)
        return
    for value in chain(*(each if type(each) is list else [each] for each in values)):
        word = value.lower() if type(value) is str else value
        row = next((row for row in rows if word in (row.values or ())), None)
        if row is None or row.name:
            yield Given(path, row, [value])
