"""Earlier Responses turns, for `previous_response_id` and `item_reference`.

A turn holds only its own items and the id of the turn before it. Items are kept in blocks named
by their content, so a client that sends its whole history every time is stored once too.
"""

import hashlib

import msgspec

from ..._model import Doc, Failure
from ..._model.request import Request
from ..._wire.json import as_objects, dumps, loads
from ..base import StoredTurns, Writer
from .items import response_of
from .read_request import ResponsesRequest, input_items, read_request
from .write_reply import ResponsesWriter

_PREVIOUS = "previous_response_id"
_BLOCK_ITEMS = 16
_LONGEST_CHAIN = 10_000


class _Turn(msgspec.Struct):
    previous: str | None
    blocks: list[str]
    socket: str = ""  # with `store: false`, only this one may continue it


class StoredResponses(StoredTurns):
    _recalled = 0  # bytes of history

    async def resume(self, request: Request) -> Request:
        """A reference that is not known stays as it is."""
        assert isinstance(request, ResponsesRequest)
        doc, previous = request.source, request.continues
        short = [item for item in as_objects(doc.get("input")) if len(item) <= 2 and "id" in item]
        if any(map(_referred_response, short)):
            doc = doc | {"input": [await self._resolve(item) for item in doc["input"]]}
        if previous and (history := await self._items(previous, whole_chain=True)) is not None:
            rest = {key: value for key, value in doc.items() if key != _PREVIOUS}
            doc = rest | {"input": history + input_items(doc)}
        elif previous and request.only_held_here:
            raise self.not_found(previous)
        if doc is request.source:
            return request
        whole = read_request(doc)
        whole.as_sent, whole.private, whole.size = request.source, request.private, request.size
        whole.estimated_tokens = request.estimated_tokens + self._recalled // 4
        if request.own_path:
            whole.compacts, whole.stream, whole.own_path = True, False, request.own_path
        return whole

    @staticmethod
    def not_found(turn_id: str) -> Failure:
        message = f"Previous response with id {turn_id[:100]!r} not found."
        return Failure(400, message, code="previous_response_not_found", param=_PREVIOUS)

    def entries(self, writer: Writer) -> dict[str, bytes]:
        assert isinstance(writer, ResponsesWriter)
        request, response = writer.request, writer.final
        if response is None or request.private:
            return {}
        # A compaction stands for all that came before it.
        previous = None if request.compacts else request.previous_id
        items = [] if request.compacts else input_items(request.as_sent)
        items = items + as_objects(response.get("output"))
        starts = range(0, len(items), _BLOCK_ITEMS)
        blocks = [dumps(items[start : start + _BLOCK_ITEMS]) for start in starts]
        names = [hashlib.sha256(block).hexdigest()[:40] for block in blocks]
        socket = self.socket if request.as_sent.get("store") is False else ""
        turn = dumps(_Turn(previous, names, socket))
        keys = [self._key("items", name) for name in names]
        return dict(zip(keys, blocks, strict=True)) | {self._key("response", response["id"]): turn}

    def _key(self, kind: str, name: str) -> str:
        return f"{kind}:{self.scope}:{name}"

    async def _items(self, response_id: str, whole_chain: bool) -> list[Doc] | None:
        """None unless every part is still there: half a history would be a wrong one."""
        turns: list[_Turn] = []
        next_id: str | None = response_id
        seen = set()
        while next_id:
            key = self._key("response", next_id)
            found = await self.store.get([key])
            if not found or next_id in seen or len(turns) == _LONGEST_CHAIN:
                return None
            seen.add(next_id)
            turns.append(msgspec.json.decode(found[key], type=_Turn))
            if len(turns) == 1 and turns[0].socket not in ("", self.socket):
                return None
            next_id = turns[-1].previous if whole_chain else None
        keys = [self._key("items", name) for turn in reversed(turns) for name in turn.blocks]
        blocks = await self.store.get(keys)
        if len(blocks) < len(set(keys)):
            return None
        self._recalled += sum(len(blocks[key]) for key in keys) if whole_chain else 0
        return [item for key in keys for item in loads(blocks[key])]

    async def _resolve(self, item: Doc) -> Doc:
        response_id = _referred_response(item)
        items = await self._items(response_id, whole_chain=False) if response_id else None
        return next((found for found in items or () if found.get("id") == item["id"]), item)


def _referred_response(item: object) -> str | None:
    if type(item) is dict and (item.get("type") == "item_reference" or item.keys() == {"id"}):
        return response_of(item.get("id"))
    return None
