"""Finds what a refusal names in the request, in any spelling, and suggests how that could change.

A refusal that names a field does not make the field expendable. What holds the question itself is
never removed: the history, the tools, the output's format and limit, and `store: false`.
"""

import re
from collections.abc import Iterator

from .._dialects.record import Fields
from .._dialects.requests import EFFORTS
from .._hub.fields import is_vendor_run, tool_type, value_at
from .._model import Adjustments, Doc
from .._model.request import Request
from .._wire.arguments import Brackets
from .._wire.json import as_objects, as_text, load_object
from .change import OPAQUE_IN_WORDS, Change, adjusting, removing, setting
from .evidence import Evidence
from .sizes import lower_limit

# Words for a field that the backend does not know, and for one that it knows but does not offer.
_UNKNOWN = (
    r"unrecogni[sz]ed|unknown (?:field|param|name|arg|key|propert)|not permitted|extra_forbidden"
    r"|unexpected (?:keyword|field|param|propert)|additional propert|is unsupported"
    r"|unsupported (?:param|field|arg)"
)
_UNSUPPORTED = rf"{_UNKNOWN}|unsupported|(?:not|n't) (?:support|allowed|enabled)|deprecated"
_VALUE = r"[`'\"]?(true|false|(?<=[`'\"])[a-z_]+(?=[`'\"]))"
_DEMANDS = (
    rf"\b(\w+)[`'\"]? must be (?:set to )?{_VALUE}(?![`'\"]?(?:,| or ))",
    rf"set [`'\"]?(\w+)[`'\"]? to {_VALUE}",
    rf"must have (\w+) ?= ?{_VALUE}",
)
# Inside a history or a tool, fields of these names hold the question itself.
_SUBSTANCE = re.compile(
    r"role|type|id|name|description|tools?|function|custom|.*(content|text|data|url|_id|_calls?)"
    r"|arguments|input.*|output|source|file.*|images?|summary|signature|thinking"
    r"|parts|function[A-Z_].*|args|response|inline.?[dD]ata|mime.?[tT]ype|thought.*|parameters.*"
).fullmatch
_FORMATS = r"response.?format|text.format|output.?(?:config.)?format|json.?(?:schema|object)"
_FORMATS += r"|response.?mime.?type|json mode"
# These words must say that the model takes no images, and not that one image is broken.
_IMAGES = r"(?:vision|multi-?modal|image.(?:input|url|content)s?|images)\b"
_SEES_NO_IMAGES = (
    rf"(?:not|n't) (?:support|accept|an?)[a-z]* {_IMAGES}(?! (?:larger|over|of|in|with|that))"
    rf"|{_IMAGES}\W{{0,2}} (?:is |are )?(?:not |un)(?:supported|enabled)|text-only"
)
_DEEPEST = 4


class Suggestions:
    """The changes that one refusal's words point to, with the most exact first."""

    def __init__(self, evidence: Evidence, request: Request, fields: Fields) -> None:
        self._evidence = evidence
        self._request = request
        self._fields = fields
        self._doc = evidence.sent.doc
        # The earlier a name stands, the likelier it is the culprit, so `param` goes first.
        names = re.findall(r"[A-Za-z][\w-]*", f"{evidence.details[0]} {evidence.text}")
        self._ranks = {name: rank for rank, name in reversed(list(enumerate(map(_bare, names))))}

    def is_named(self, path: str) -> bool:
        return all(_bare(step) in self._ranks for step in path.split("."))

    def changes(self) -> Iterator[Change]:
        yield from self._demanded()
        yield from self._of_limit()
        yield from self._of_betas()
        yield from self._of_tools()
        yield from self._of_reply()
        yield from self._of_effort()
        if self._evidence.find(_SEES_NO_IMAGES):
            yield adjusting(Adjustments(images=False), of_conversation=True)
        paths = self._removable()
        if paths[1:] and self._evidence.find(_UNKNOWN):
            yield removing(*paths)
        yield from map(removing, paths)
        if any(map(self.is_named, self._request.opaque_kinds())):
            yield OPAQUE_IN_WORDS

    def _demanded(self) -> Iterator[Change]:
        """Set a field to the very value that the backend asks for."""
        kept = (*self._fields.content, *self._fields.limits, self._fields.format, "model")
        for match in filter(None, map(self._evidence.find, _DEMANDS)):
            name, value = match[1], {"true": True, "false": False}.get(match[2], match[2])
            is_field = name in self._doc or "_" in name or name == "store"
            if name == "stream" and type(value) is bool:
                yield adjusting(Adjustments(stream=value))
            elif is_field and name not in kept and (name, value) != ("store", True):
                yield setting(name, value)
        if offer := self._evidence.find(r'"(\w+)": (?=\{)'):
            rest = self._evidence.words[offer.end() :]
            example = load_object(rest[: Brackets().feed(rest)])
            if example and offer[1] in self._fields.tuning:
                yield setting(offer[1], example)

    def _of_limit(self) -> Iterator[Change]:
        limits = self._fields.limits
        if lower := lower_limit(self._evidence, self._fields):
            yield lower
        elif self._evidence.find(f"{_UNSUPPORTED}|cannot"):
            for name in filter(self.is_named, (name for name in limits if name in self._doc)):
                others = [other for other in limits if other != name]
                if others:
                    yield adjusting(Adjustments(max_tokens_field=others[0]))
                elif self._evidence.find(_UNSUPPORTED):
                    yield removing(name)

    def _of_betas(self) -> Iterator[Change]:
        if "beta" in self._evidence.words:
            betas = optional_betas(self._evidence, self._fields)
            named = tuple(filter(self.is_named, betas))
            yield Change("without_betas", Adjustments(without_betas=named or betas))

    def _of_tools(self) -> Iterator[Change]:
        for tool in as_objects(self._doc.get("tools")):
            kind = tool_type(tool)
            is_hosted = is_vendor_run(tool, self._fields.vendor_tools)
            if is_hosted and self._request.needs_search and "search" in kind.lower():
                continue
            if is_hosted and self.is_named(re.sub(r"_\d+$", "", kind)) | self.is_named(kind):
                yield adjusting(Adjustments(without_tools=(kind,)))
        if self._request.tool_choice == "required" and any(
            map(self.is_named, ("tool_choice", "toolConfig"))
        ):
            yield adjusting(Adjustments(forcing_by="word"))
            yield adjusting(Adjustments(forcing_by="instruction"))

    def _of_reply(self) -> Iterator[Change]:
        """Stop sequences, streaming and output formats, which the proxy can get in other ways."""
        if value_at(self._doc, stop := self._fields.stop) and self.is_named(
            stop.rpartition(".")[2]
        ):
            yield adjusting(Adjustments(watch_stops=True))
        if re.search(r"\b(non)?stream(ing)?\b", self._evidence.words):
            yield adjusting(Adjustments(stream=not self._doc.get("stream")))
        output = self._request.format
        # Only a missing feature is worked around. A schema that is wrong is the client's to
        # correct.
        lacking = self._evidence.find(rf"{_UNSUPPORTED}|unavailable|must be ('|a json schema of)")
        if output and lacking and re.search(_FORMATS, self._evidence.words):
            # JSON mode gives only objects.
            is_object = (output.schema or {}).get("type", "object") == "object"
            if is_object:
                yield adjusting(Adjustments(output_by="json-mode" if output.schema else "schema"))
            yield adjusting(Adjustments(output_by="instruction"))

    def _of_effort(self) -> Iterator[Change]:
        path, words = self._fields.effort, self._evidence.words
        level = as_text(given := value_at(self._doc, path)).lower()
        spelled = str.upper if as_text(given).isupper() else str
        if level not in EFFORTS or not re.search("effort|reasoning|think", words):
            return
        if self._evidence.find(_UNKNOWN) or self.is_named("summary"):
            return
        at, quoted = EFFORTS.index(level), re.search(rf"[`'\"]{level}[`'\"]|level {level}\b", words)
        listed = re.findall(r"[a-z]+", re.split("supported|one of|must be|should be", words)[-1])
        offered = [n for n, name in enumerate(EFFORTS) if name in listed and n not in (0, at)]
        if offered:
            yield setting(path, spelled(EFFORTS[min(offered, key=lambda n: (abs(n - at), n))]))
        elif level not in ("low", "medium", "high") and (quoted or level == "none"):
            yield setting(path, spelled("low" if at < EFFORTS.index("low") else "high"))
        if "." not in path and "_" not in path and level != "none":
            yield setting(path, True)  # a plain switch, where the model knows no levels
        if quoted or "effort" in words:
            yield removing(path)

    def _removable(self) -> list[str]:
        """The named fields that do not change the question, or that the backend says it lacks."""
        fields, evidence = self._fields, self._evidence
        optional = (*fields.hints, *fields.tuning)
        kept = (*fields.content, *fields.limits, fields.format, "model", "stream")
        kept += (*self._request.essential, "previous_response_id")
        kept += fields.question if self._request.needs_search or self._request.gap else ()
        unknown, unsupported = evidence.find(_UNKNOWN), evidence.find(_UNSUPPORTED)
        found = []
        for path in filter(self.is_named, dict.fromkeys(_paths(self._doc, "", 0))):
            root, *inner = path.split(".")
            if path in optional or (inner and root in optional and inner[-1] != "type"):
                wanted = True
            elif root in fields.content:
                wanted = bool(inner and unknown) and not _is_substance(inner)
            elif path == "store" and self._doc[path] is False:
                wanted = bool(unknown)  # a backend that lacks the field is taken to store nothing
            else:
                wanted = path not in kept and bool(unknown if inner else unsupported)
                wanted &= not inner or not _is_substance(inner)
            if wanted and self._is_set_off(path):
                found.append(path)
        innermost = [p for p in found if not any(other.startswith(f"{p}.") for other in found)]
        ranked = sorted(innermost, key=lambda path: self._ranks[_bare(path.split(".")[-1])])
        return ranked + [path for path in found if path not in innermost]

    def _is_set_off(self, path: str) -> bool:
        """An everyday word, such as `user`, counts only where it is marked as a name."""
        is_word = path.isalpha() and path.islower()
        if path in self._fields.tuning or not is_word or path == self._evidence.details[0]:
            return True
        marked = rf"(?<!role )(?<!role: )(?:[`'\"]|: |-> )\b{path}\b|\b{path}[:=]|^\W*{path}\b"
        return re.search(marked, self._evidence.words) is not None


def optional_betas(evidence: Evidence, fields: Fields) -> tuple[str, ...]:
    given = b",".join(value for name, value in evidence.sent.headers if name == fields.beta_header)
    betas = filter(None, map(str.strip, given.decode("latin-1").split(",")))
    return tuple(beta for beta in betas if not beta.startswith(fields.needed_betas))


def _bare(name: str) -> str:
    return name.lower().replace("_", "").replace("-", "")


def _is_substance(steps: list[str]) -> bool:
    return bool(_SUBSTANCE(steps[-1])) and steps[-1] != "reasoning_content"


def _paths(doc: Doc, prefix: str, depth: int) -> Iterator[str]:
    """The dotted path of every field, through lists, but not into schemas or arguments."""
    for key, value in doc.items():
        if key.isidentifier():
            yield prefix + key
            if depth < _DEEPEST and not _is_data(key, depth):
                for inner in [value] if type(value) is dict else as_objects(value):
                    yield from _paths(inner, f"{prefix}{key}.", depth + 1)


def _is_data(key: str, depth: int) -> bool:
    nested = depth > 0 and key in ("input", "args", "response")
    return nested or key.lower().endswith(("schema", "parameters", "arguments"))
