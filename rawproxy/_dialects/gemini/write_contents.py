"""Writes the turns of a generateContent request."""

import re

from ..._model import Doc, Edits
from ..._model.request import Call, Media, Message, Opaque, Part, Prose, Request, Result, text_of
from ..._wire.arguments import arguments_object
from ..._wire.json import as_object
from ..media import as_prose, linked_type
from ..requests import present
from .signatures import KEY, sign

# Ids that the proxy made up for calls that came with none. Some servers refuse the field.
_IS_MADE_UP = re.compile("call_[0-9a-f]{24}").fullmatch


def write_contents(request: Request, edits: Edits) -> list[Doc]:
    contents: list[Doc] = []
    answering = False  # all of a turn's results must be in one content
    for message in request.messages:
        if message.role == "system" and not message.raw:
            continue
        results = [part for part in message.parts if type(part) is Result]
        is_whole = message.raw and not message.edited
        if message.raw and is_whole and not (results and answering):
            contents.append(dict(message.raw))
        elif message.role == "assistant":
            if parts := sign([(part, _part(part, edits)) for part in message.parts]):
                contents.append({"role": "model", "parts": parts})
        else:
            _add_user_turn(contents, message, answering, edits)
        answering = bool(results) and "functionResponse" in contents[-1]["parts"][-1]
    if request.dialect != "gemini":
        _mend_ends(contents)
    return contents


def _add_user_turn(contents: list[Doc], message: Message, answering: bool, edits: Edits) -> None:
    results = [part for part in message.parts if type(part) is Result]
    rest: list[Part] = [p for r in results if not r.raw for p in r.parts if type(p) is Media]
    rest += [part for part in message.parts if type(part) is not Result]
    if results and answering:
        contents[-1]["parts"] = [*contents[-1]["parts"], *map(_result, results)]
    elif results:
        contents.append({"role": "user", "parts": list(map(_result, results))})
    if parts := [doc for part in rest if (doc := _part(part, edits))]:
        contents.append({"role": "user", "parts": parts})
    elif not results:
        contents.append(_user_turn("(empty)"))


def _mend_ends(contents: list[Doc]) -> None:
    """The user must speak first, and last."""
    if not contents or contents[0]["role"] != "user":
        contents.insert(0, _user_turn("(continue)"))
    if contents[-1]["role"] != "user":
        contents.append(_user_turn("Continue."))


def _user_turn(text: str) -> Doc:
    return {"role": "user", "parts": [{"text": text}]}


def _part(part: Part, edits: Edits) -> Doc | None:
    if type(part) is Media and part.name and not _is_own(part):
        edits.drop("filename")
    match part:
        case Opaque():
            return part.raw
        case Prose(text):
            return {"text": text} if text else None
        case Call():
            call = present(id=_id(part.id), name=part.name, args=arguments_object(part.arguments))
            own = {key: value for key, value in as_object(part.raw).items() if key != KEY}
            return own if "functionCall" in own else {"functionCall": call}
        case Media() if _is_own(part):
            return {key: value for key, value in as_object(part.raw).items() if key != KEY}
        case Media() if part.data:
            return {"inlineData": {"mimeType": part.media_type, "data": part.data}}
        case Media() if part.url:
            return {"fileData": {"mimeType": linked_type(part), "fileUri": part.url}}
        case Media():
            return _part(as_prose(part, edits), edits)
    return None


def _is_own(media: Media) -> bool:
    return bool(as_object(media.raw).keys() & {"inlineData", "fileData"})


def _result(result: Result) -> Doc:
    if result.raw and "functionResponse" in result.raw:
        return result.raw
    # The result goes as a string, since Gemini takes an object's `$ref` to name an attachment.
    response = {"error" if result.error else "output": text_of(result.parts)}
    return {
        "functionResponse": present(id=_id(result.call_id), name=result.name, response=response)
    }


def _id(call_id: str) -> str | None:
    return None if not call_id or _IS_MADE_UP(call_id) else call_id
