"""Gemini's `logprobsResult`: the chosen tokens in one list, and their alternatives in another."""

from typing import Any

from ..._model import Doc
from ..._model.scores import Token
from ..._wire.json import as_index, as_object, as_objects
from ..logprobs import new_token
from ..requests import present
from .spelling import camel

KEY = "logprobsResult"
_CHOSEN, _TOP = "chosenCandidates", "topCandidates"


def read_result(result: Any) -> list[Token]:
    result = as_object(camel(result))
    tokens = list(map(_read_token, as_objects(result.get(_CHOSEN))))
    for token, step in zip(tokens, as_objects(result.get(_TOP)), strict=False):
        token.top = tuple(map(_read_token, as_objects(step.get("candidates"))))
    return tokens


def _read_token(entry: Doc) -> Token:
    entry = as_object(camel(entry))
    # Protocol buffers leave out a zero, which is the value of a token that was certain.
    token = new_token(entry.get("token"), entry.get("logProbability", 0))
    token.id = as_index(entry.get("tokenId"))
    return token


def result_of(tokens: list[Token]) -> Doc:
    result: Doc = {_CHOSEN: list(map(_entry, tokens))}
    if any(token.top for token in tokens):
        result[_TOP] = [{"candidates": list(map(_entry, token.top))} for token in tokens]
    return result


def _entry(token: Token) -> Doc:
    return present(token=token.text, tokenId=token.id, logProbability=token.logprob)


def joined_results(results: list[Doc]) -> Doc:
    """The results of a stream's chunks as one, with its two lists kept in step."""
    if len(results) == 1:
        return results[0]
    return result_of([token for result in results for token in read_result(result)])
