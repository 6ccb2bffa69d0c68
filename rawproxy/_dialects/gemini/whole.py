"""A whole Gemini reply is a stream of one chunk."""

from collections.abc import Iterable
from itertools import groupby

from ..._model import Doc
from ..._wire.frame import Frame, frame_of
from ..._wire.json import as_count, as_object, as_objects, as_text
from . import logprobs
from .arguments import PartialArguments
from .mend import is_finish_reason
from .signatures import KEY


def unfold(reply: Doc) -> list[Frame]:
    for candidate in as_objects(reply.get("candidates")):
        reason = candidate.get("finishReason") or candidate.get("finish_reason")
        if candidate.get("content") and not is_finish_reason(str(reason or "")):
            candidate.pop("finish_reason", None)
            candidate["finishReason"] = "STOP"  # a complete JSON document is a whole reply
    return [frame_of(reply)]


def fold(chunks: Iterable[Doc]) -> Doc:
    reply: Doc = {}
    candidates: dict[int, Doc] = {}
    parts: dict[int, list[Doc]] = {}
    scored: dict[int, list[Doc]] = {}
    for chunk in chunks:
        usage = as_object(reply.get("usageMetadata")) | as_object(chunk.get("usageMetadata"))
        reply |= chunk | ({"usageMetadata": usage} if usage else {})
        for position, piece in enumerate(as_objects(chunk.get("candidates"))):
            index = as_count(piece.get("index", position))
            candidates.setdefault(index, {}).update({k: v for k, v in piece.items() if v != {}})
            parts.setdefault(index, []).extend(
                as_objects(as_object(piece.get("content")).get("parts"))
            )
            if result := as_object(piece.get(logprobs.KEY)):
                scored.setdefault(index, []).append(result)
    for index, candidate in candidates.items():
        if index in scored:
            candidate[logprobs.KEY] = logprobs.joined_results(scored[index])
        if joined := _with_whole_calls(_with_whole_texts(parts[index])):
            candidate["content"] = as_object(candidate.get("content")) | {
                "role": "model",
                "parts": joined,
            }
    return (
        reply | {"candidates": [candidates[i] for i in sorted(candidates)]} if candidates else reply
    )


def _with_whole_texts(parts: list[Doc]) -> list[Doc]:
    joined: list[Doc] = []
    for kind, group in groupby(parts, lambda part: "text" in part and (bool(part.get("thought")),)):
        if not kind:
            joined += group
            continue
        runs: list[list[Doc]] = [[]]
        is_signed = False
        for part in group:  # one part cannot hold two signatures
            if is_signed and KEY in part:
                runs.append([])
            is_signed |= KEY in part
            runs[-1].append(part)
        for run in runs:
            whole = {key: value for part in run for key, value in part.items()}
            whole["text"] = "".join(as_text(part["text"]) for part in run)
            if whole["text"] or KEY in whole:
                joined.append(whole)
    return joined


def _with_whole_calls(parts: list[Doc]) -> list[Doc]:
    joined: list[Doc] = []
    opened: tuple[Doc, PartialArguments] | None = None
    for part in parts:
        if type(call := part.get("functionCall")) is not dict:
            joined.append(part)
            continue
        if call.get("name"):
            opened = part, PartialArguments()
        if opened is None:
            continue
        for partial in as_objects(call.pop("partialArgs", None)):
            opened[1].add(partial)
        # Only a call that ends is kept. A cut call must not run.
        if not call.pop("willContinue", None):
            if arguments := opened[1].value() or call.get("args"):
                opened[0]["functionCall"]["args"] = arguments
            joined.append(opened[0])
            opened = None
    return joined
