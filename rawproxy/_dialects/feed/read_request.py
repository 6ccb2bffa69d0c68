"""The feed takes a Chat request, or just `{"text": ...}`."""

from ..._model import Doc
from ..._model.failure import invalid
from ..._model.request import Request
from ..chat import FRONTEND as CHAT


def read_request(doc: Doc) -> Request:
    doc = {**doc, "stream": True}
    if "messages" not in doc:
        if type(doc.get("text")) is not str:
            raise invalid("text", "Expected `text` as a string, or `messages` as an array")
        doc["messages"] = [{"role": "user", "content": doc.pop("text")}]
    request = CHAT.read_request(doc)
    request.dialect = "feed"
    return request
