"""Stores Responses turns, to serve `previous_response_id` and `item_reference`.

A Responses client may send only its new items and refer to the rest. Other dialects' backends keep
no such state, and a fallback has never seen it, so the proxy stores each turn and fills the history
back in.

Items are stored in blocks, each named by the hash of its content, so a client that resends its
whole history adds only the blocks that changed. A turn is a list of block names and a `previous`.
That points to a checkpoint, a turn that lists every block before it, and the turn lists only the
blocks since. When such a list grows long, the next turn becomes a checkpoint. A history thus
normally takes three reads: the turn, its checkpoint and the blocks.

A history is recalled whole or not at all, since any entry may have expired. Every key includes the
client's scope, and a turn with `store: false` can be continued only on the WebSocket that made it.

https://developers.openai.com/api/docs/guides/conversation-state
"""

import hashlib
import re
from functools import partial
from typing import Any

import msgspec

from ..._model import Doc, Failure, Limits, invalid, over_limit, store_keys
from ..._model.request import Request
from ..._wire.json import as_object, as_objects, as_text, dumps, loads
from ..base import Recalled, StoredIds, StoredTurns, Writer
from ..unreadable import read_tolerantly
from .items import response_of
from .read_request import ResponsesRequest, input_items, read_request
from .write_reply import ResponsesWriter

_PREVIOUS = "previous_response_id"
_BLOCK_ITEMS = 16
_LONGEST_LIST = 32  # once a turn lists this many blocks, the next turn is a checkpoint
_LONGEST_CHAIN = 10_000  # bounds the walk, since turns may each point at the one before
_IN_PATH = re.compile("/responses/([^/]+)", re.IGNORECASE).findall
_OF_ONE_TURN = re.compile(r"/responses/[\w.:=+%-]+(/input_items|/cancel)?").fullmatch
# By item type, the field that makes an item self-contained. If an item lacks the field, a backend
# may look the item up by its id.
_SUBSTANCE = {"message": "content", "function_call": "name", "custom_tool_call": "name"}
_SUBSTANCE |= dict.fromkeys(("reasoning", "compaction"), "encrypted_content")


class _Turn(msgspec.Struct):
    previous: str | None
    blocks: list[str]
    socket: str = ""  # with `store: false`, the only WebSocket that may continue the turn
    own: int = 0  # how many of the last blocks this turn added; 0 means all


class _Named(msgspec.Struct, gc=False):
    id: object = None


_decode_turn = msgspec.json.Decoder(_Turn).decode
_decode_items = msgspec.json.Decoder(list[msgspec.Raw]).decode
_decode_name = msgspec.json.Decoder(_Named).decode


class StoredResponses(StoredTurns):
    """Stores and recalls one client's turns, and finds the ids of turns that a backend holds."""

    async def recall(self, request: Request, limits: Limits) -> Recalled | None:
        """Fetch what the request refers to. An unknown reference is left for the backend."""
        assert isinstance(request, ResponsesRequest)
        wanted = [name for name in _references(request.source) if response_of(name)]
        items = await self._items(set(wanted)) if wanted else {}
        chain = await self._chain(request.continues) if request.continues else []
        names = [name for turn in reversed(chain) for name in turn.blocks]
        history = await self._blocks(names) if chain else None
        if history is None and request.continues and request.only_held_here:
            raise self.not_found(request.continues)
        if history is None and not items:
            return None
        if request.unreadable and not isinstance(request.source.get("input"), list | str | None):
            raise invalid(*request.unreadable)  # there is no list to put the history in
        size = sum(map(len, history or ())) + sum(len(items.get(name, b"")) for name in wanted)
        if request.size + size > limits.body_bytes:
            problem = "the request is too large with what it refers to"
            raise over_limit(413, problem, "body_bytes", limits.body_bytes)
        if history is not None:
            request.lineage = _lineage(request.continues, chain, names)
        return Recalled(
            size,
            partial(_joined, request, history or [], items),
            partial(_filled_in, request, history is not None, bool(items), size),
        )

    def entries(self, writer: Writer) -> dict[str, bytes]:
        assert isinstance(writer, ResponsesWriter)
        request, response = writer.request, writer.final
        if response is None or request.private:
            return {}
        previous, earlier = request.lineage or (request.previous_id, [])
        items = input_items(request.as_sent)
        if request.compacts:  # a compaction replaces the history before it
            previous, earlier, items = None, [], []
        items = items + as_objects(response.get("output"))
        starts = range(0, len(items), _BLOCK_ITEMS)
        blocks = [dumps(items[start : start + _BLOCK_ITEMS]) for start in starts]
        names = [hashlib.sha256(block).hexdigest()[:40] for block in blocks]
        socket = self.socket if request.as_sent.get("store") is False else ""
        turn = dumps(_Turn(previous, earlier + names, socket, len(names)))
        keys = [store_keys.block_of_items(self.scope, name) for name in names]
        return dict(zip(keys, blocks, strict=True)) | {
            store_keys.turn(self.scope, response["id"]): turn
        }

    @staticmethod
    def not_found(turn_id: str) -> Failure:
        message = f"Previous response with id {turn_id[:100]!r} not found."
        return Failure(400, message, code="previous_response_not_found", param=_PREVIOUS)

    @staticmethod
    def ids_made(writer: Writer) -> list[str]:
        assert isinstance(writer, ResponsesWriter)
        sent, response = writer.request.as_sent, writer.final or writer.response
        if response is None or sent.get("store") is False:
            return []
        # A compaction repeats the client's items, whose ids the client chose.
        given = {as_text(item.get("id")) for item in as_objects(writer.request.source.get("input"))}
        made = (as_text(each.get("id")) for each in (response, *as_objects(response.get("output"))))
        return [name for name in made if name and name not in given]

    @staticmethod
    def runs_in_background(request: Request) -> bool:
        return bool(request.source.get("background"))

    @staticmethod
    def ids_in(*docs: Doc) -> StoredIds:
        ids = StoredIds([], [])
        extra_bodies = [body for doc in docs for body in as_objects(_under(doc, "extrabody"))]
        for doc in (*docs, *extra_bodies):
            ids.needed.extend(_texts_under(doc, "previousresponseid"))
            for options in _under(doc, "promptcacheoptions"):
                ids.mentioned.extend(_texts_under(as_object(options), "comparisonresponseid"))
            for item in as_objects(_under(doc, "input")):
                if not _is_self_contained(item):
                    kinds = _under(item, "type")
                    is_reference = "item_reference" in kinds or not any(
                        kinds + _under(item, "role")
                    )
                    (ids.needed if is_reference else ids.mentioned).extend(_texts_under(item, "id"))
        return ids

    @staticmethod
    def ids_in_path(path: str) -> list[str]:
        return _IN_PATH(path)

    @staticmethod
    def is_turns_path(path: str) -> bool:
        return bool(_OF_ONE_TURN(path))

    async def _turns(self, names: list[str]) -> dict[str, _Turn]:
        keys = {store_keys.turn(self.scope, name): name for name in names}
        found = await self.store.get([*keys], needed=True)
        return {keys[key]: _decode_turn(value) for key, value in found.items()}

    async def _chain(self, latest: str) -> list[_Turn]:
        """A turn and its predecessors, latest first. Empty if any of them is unavailable."""
        chain: dict[str, _Turn] = {}
        name: str | None = latest
        while name:
            found = await self._turns([name])
            if not found or name in chain or len(chain) == _LONGEST_CHAIN:
                return []
            chain |= found
            name = found[name].previous
        return [*chain.values()] if chain[latest].socket in ("", self.socket) else []

    async def _blocks(self, names: list[str]) -> list[bytes] | None:
        keys = [store_keys.block_of_items(self.scope, name) for name in names]
        found = await self.store.get([*dict.fromkeys(keys)], needed=True)
        return [found[key] for key in keys] if len(found) == len({*keys}) else None

    async def _items(self, wanted: set[str]) -> dict[str, msgspec.Raw]:
        turns = await self._turns([*{response_of(name) or "" for name in wanted}])
        usable = (turn for turn in turns.values() if turn.socket in ("", self.socket))
        keys = {
            store_keys.block_of_items(self.scope, name)
            for turn in usable
            for name in turn.blocks[-turn.own :]
        }
        blocks = await self.store.get([*keys], needed=True)
        items = (item for block in blocks.values() for item in _decode_items(block))
        return {name: item for item in items if (name := _id_of(item)) in wanted}


def _id_of(item: msgspec.Raw) -> str:
    try:
        return as_text(_decode_name(item).id)
    except msgspec.ValidationError:  # an item that only the backend understood may be no object
        return ""


def _lineage(
    latest: str | None, chain: list[_Turn], names: list[str]
) -> tuple[str | None, list[str]]:
    """The `previous` and the inherited blocks for the turn that continues `chain`."""
    if len(chain[0].blocks) < _LONGEST_LIST and len(chain) <= 2:
        return chain[0].previous, chain[0].blocks
    return (latest, []) if len(chain) == 1 else (None, names)


def _joined(request: Request, history: list[bytes], items: dict[str, msgspec.Raw]) -> bytes:
    own = [
        items.get(as_text(i.get("id")), i) if _is_reference(as_object(i)) else i
        for i in input_items(request.source)
    ]
    return b"[%b]" % b",".join(block[1:-1] for block in (*history, dumps(own)) if block != b"[]")


def _filled_in(
    request: ResponsesRequest, has_history: bool, has_items: bool, size: int, joined: bytes
) -> Request:
    doc = {key: v for key, v in request.source.items() if not (has_history and key == _PREVIOUS)}
    filled = read_tolerantly(read_request, doc | {"input": loads(joined)})
    # Store this turn with its references resolved, so that it does not depend on their targets.
    count = len(input_items(request.source))
    own = {"input": filled.source["input"][-count:]} if has_items else {}
    filled.as_sent = request.source | own
    filled.private, filled.lineage = request.private, request.lineage
    filled.size, filled.estimated_tokens = request.size + size, request.estimated_tokens + size // 4
    if request.own_path:
        filled.compacts, filled.stream, filled.own_path = True, False, request.own_path
    return filled


def _references(doc: Doc) -> list[str]:
    return [
        item["id"] for item in as_objects(doc.get("input")) if "id" in item and _is_reference(item)
    ]


def _is_reference(item: Doc) -> bool:
    """Whether the item is an `item_reference`, which may leave out its type."""
    untyped = item.get("type") is None and item.get("role") is None
    return (untyped or item.get("type") == "item_reference") and type(item.get("id")) is str


def _is_self_contained(item: Doc) -> bool:
    keys = "".join(item)
    if keys != keys.casefold():
        return False  # a key in another case could be a second `type` or `id`
    kind = as_text(item.get("type")) or "message"
    if kind == "message" and not item.get("role"):
        return False
    return bool(item.get(_SUBSTANCE[kind])) if kind in _SUBSTANCE else kind.endswith("_output")


def _under(doc: Doc, name: str) -> list[Any]:
    """The values under every spelling of a key, with lists flattened."""
    found = [
        v for key, v in doc.items() if key.casefold().replace("_", "").replace("-", "") == name
    ]
    return [each for value in found for each in (value if type(value) is list else [value])]


def _texts_under(doc: Doc, name: str) -> list[str]:
    return [value for value in _under(doc, name) if type(value) is str and value]
