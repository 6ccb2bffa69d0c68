"""Earlier Responses turns, for `previous_response_id` and `item_reference`.

A turn holds only its own items and the id of the turn before it. Items are kept in blocks named
by their content, so a client that sends its whole history every time is stored once too.
"""

import hashlib

import msgspec

from .._dialects.responses.items import response_of
from .._dialects.responses.read_request import input_items
from .._model import Doc
from .._wire.json import as_objects, as_text, dumps, loads
from .store import Store

_BLOCK_ITEMS = 16
_LONGEST_CHAIN = 10_000


class _Turn(msgspec.Struct):
    previous: str | None
    blocks: list[str]


class Conversations:
    """One client's view of the store."""

    def __init__(self, store: Store, scope: str) -> None:
        self._store = store
        self._scope = scope

    async def expand(self, doc: Doc) -> Doc:
        """The request with its references filled in. One that is not known stays as it is."""
        previous = as_text(doc.get("previous_response_id"))
        short = [item for item in as_objects(doc.get("input")) if len(item) <= 2 and "id" in item]
        if any(map(_referred_response, short)):
            doc = doc | {"input": [await self._resolve(item) for item in doc["input"]]}
        if type(doc.get("input") or []) not in (str, list):
            return doc  # for the reader to refuse
        if not previous or (history := await self._items(previous, whole_chain=True)) is None:
            return doc
        rest = {key: value for key, value in doc.items() if key != "previous_response_id"}
        return rest | {"input": history + input_items(doc)}

    def entries(self, doc: Doc, response: Doc) -> dict[str, bytes]:
        """What to store for a finished response to the request `doc`, as the client sent it."""
        items = input_items(doc) + as_objects(response.get("output"))
        starts = range(0, len(items), _BLOCK_ITEMS)
        blocks = [dumps(items[start : start + _BLOCK_ITEMS]) for start in starts]
        names = [hashlib.sha256(block).hexdigest()[:40] for block in blocks]
        turn = dumps(_Turn(doc.get("previous_response_id"), names))
        keys = [self._key("items", name) for name in names]
        return dict(zip(keys, blocks, strict=True)) | {self._key("response", response["id"]): turn}

    def _key(self, kind: str, name: str) -> str:
        return f"{kind}:{self._scope}:{name}"

    async def _items(self, response_id: str, whole_chain: bool) -> list[Doc] | None:
        """None unless every part is still there: half a history would be a wrong one."""
        turns: list[_Turn] = []
        next_id: str | None = response_id
        seen = set()
        while next_id:
            key = self._key("response", next_id)
            found = await self._store.get([key])
            if not found or next_id in seen or len(turns) == _LONGEST_CHAIN:
                return None
            seen.add(next_id)
            turns.append(msgspec.json.decode(found[key], type=_Turn))
            next_id = turns[-1].previous if whole_chain else None
        keys = [self._key("items", name) for turn in reversed(turns) for name in turn.blocks]
        blocks = await self._store.get(keys)
        if len(blocks) < len(set(keys)):
            return None
        return [item for key in keys for item in loads(blocks[key])]

    async def _resolve(self, item: Doc) -> Doc:
        response_id = _referred_response(item)
        items = await self._items(response_id, whole_chain=False) if response_id else None
        return next((found for found in items or () if found.get("id") == item["id"]), item)


def _referred_response(item: object) -> str | None:
    if type(item) is dict and (item.get("type") == "item_reference" or item.keys() == {"id"}):
        return response_of(item.get("id"))
    return None
