"""How a dialect says which fields of a request it carries.

Each dialect has a `settings.py` with a row for every field that it reads. Rows of two dialects that
have the same name are the same setting. A field crosses only if both dialects have such a row, or
if its row is `always`. The hub names every other field as dropped, so nothing that a reader skips
or a writer forgets to mention is lost in silence.
"""

from collections.abc import Callable, Iterable, Iterator, Set
from itertools import chain, repeat
from typing import Any, NamedTuple

from .._model import Doc
from .._wire.json import as_objects


class Setting(NamedTuple):
    """One row. Make it with `copied`, `coded` or `always`."""

    name: str  # empty if every backend has it
    path: str  # dotted, and through lists
    is_copied: bool = False
    values: tuple[Any, ...] | None = None  # the row is only about these, in lower case
    usual: tuple[Any, ...] = ()  # values that ask for nothing
    words: dict[str, str] | None = None  # the dialect's own word for each value that it has
    lacks: tuple[str, ...] = ()  # values that only other dialects have
    yields_to: tuple[str, ...] = ()  # other paths of the same setting, which the reader prefers
    read: Callable[[Any], Any] | None = None  # gives None for a value that must not cross
    is_disguised: bool = False  # `read` gives another value, and not just another spelling
    fit: Callable[[Any], Any] | None = None  # gives the nearest value that the API takes
    unless: Callable[[Doc], Any] | None = None  # true of a body beside which the API refuses it
    is_documented: bool = True  # if not, clients may send it, but other dialects' values do not go


def copied(name: str, path: str = "", **details: Any) -> list[Setting]:
    """A value that the hub copies from one body to the other. No reader or writer sees it."""
    return [Setting(name, path or name, True, **details)]


def coded(name: str, *paths: str, **details: Any) -> list[Setting]:
    """A setting that the dialect's reader puts into `Request`, and that its writer writes.

    Of several paths, the reader takes the first that a request has.
    """
    return [Setting(name, path, yields_to=paths[:at], **details) for at, path in enumerate(paths)]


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


class _Level:
    """The declared keys of one kind of object, as they stand towards one backend."""

    def __init__(self, prefix: str, rows: list[Setting], carried: frozenset[str]) -> None:
        self.prefix = prefix
        by_key: dict[str, list[Setting]] = {}
        for row in rows:
            by_key.setdefault(row.path.removeprefix(prefix).partition(".")[0], []).append(row)
        self.crossing: set[str] = set()  # the keys that need no further look
        self.inner: dict[str, _Level] = {}
        self.rows: dict[str, list[Setting]] = {}
        for key, own in by_key.items():
            if own[0].path != prefix + key:
                self.inner[key] = _Level(f"{prefix}{key}.", own, carried)
            elif all(row.name in carried and not (row.is_copied or row.values) for row in own):
                self.crossing.add(key)
            else:
                self.rows[key] = own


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
        self.carried = frozenset(row.name for row in self.rows if row.is_documented)
        self._read_types = (None, *read_types)
        self._spelling = spelling
        self._tops: dict[frozenset[str], _Level] = {}

    def given(self, body: Doc, keys: Set[str], carried: frozenset[str]) -> list[Given]:
        """The fields under these keys that ask for something.

        Most of those that a backend with the `carried` settings simply takes are left out.
        """
        if (top := self._tops.get(carried)) is None:
            top = self._tops[carried] = _Level("", self.rows, carried)
        found: list[Given] = []
        if keys := keys - top.crossing:
            self._walk([body], keys, top, False, found)
        return found

    def _walk(
        self, holders: list[Doc], keys: Set[str], level: _Level, in_list: bool, found: list[Given]
    ) -> None:
        """A history is long but has few kinds of field, so each level is looked at all at once."""
        leaves: dict[str, list[Any]] = {}
        for key in sorted(keys):
            name = key if key in level.inner or key in level.rows else self._spelling(key)
            if inner := level.inner.get(name):
                objects, has_list = _objects_under(holders, key)
                if below := set().union(*objects) - inner.crossing:
                    self._walk(objects, below, inner, in_list or has_list, found)
            elif name not in level.crossing:
                leaves[key] = []
        if leaves:
            self._collect(holders, leaves, in_list)
        for key, values in leaves.items():
            rows = level.rows.get(key) or level.rows.get(self._spelling(key), [])
            if values:
                found += _by_row(rows[0].path if rows else level.prefix + key, rows, values)

    def _collect(self, holders: list[Doc], leaves: dict[str, list[Any]], in_list: bool) -> None:
        for holder in holders:
            if in_list and holder.get("type") not in self._read_types:
                continue
            for key, value in holder.items():
                # In a block or a tool, a flag that is false is the same as none.
                if key in leaves and (value if in_list else value not in (None, "", [])):
                    leaves[key].append(value)


def _objects_under(holders: list[Doc], key: str) -> tuple[list[Doc], bool]:
    """The objects that these hold under `key`, and whether any of them is in a list."""
    values = [*map(dict.get, holders, repeat(key))]
    types = {*map(type, values)}
    objects: list[Any] = [value for value in values if type(value) is dict] if dict in types else []
    if list not in types:
        return objects, False
    for value in values:
        if type(value) is list:
            objects += value
    return objects if {*map(type, objects)} == {dict} else as_objects(objects), True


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
