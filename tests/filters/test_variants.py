"""The ways in which models stray from their own forms."""

import pytest

from rawproxy._model.events import Stop

from .families import CALL, DSML, MARKED, OBJECT, PYTHON, dsml, tag
from .test_grammars import read

INKLING, BEAM = MARKED["inkling"], MARKED["beam"]


@pytest.mark.parametrize(
    "text",
    [
        MARKED["gemma"].replace(">call:", ">:"),
        MARKED["minicpm"].replace(" name=", "name="),
        "[TOOL_CALLS]" + MARKED["mistral list"],
        MARKED["dsml"].replace("tool_calls", "toolcalls", 1),
        MARKED["k2 horizon"].replace(
            "n</ifm|arg_key>", "n</ifm|arg_key>" + tag("ifm|arg_type", "int")
        ),
        tag("ifm|tool_call", OBJECT.replace(":7", ':"7"')),
        INKLING.replace("<|end_message|>", "<|content_model_end_sampling|>"),
        "<|close|>response<|sep|>" + MARKED["kimi k3"],
        MARKED["plamo"] + "<|plamo:tag|>",
    ],
)
def test_a_variant_fires_and_leaves_no_markup(text):
    assert read(text) == ("", "", [CALL])


@pytest.mark.parametrize(
    "text",
    [
        f"[TOOL_CALLS][{OBJECT},",
        f"[TOOL_CALLS][{OBJECT} and so on",
        f"[{OBJECT}",
        BEAM.replace("<|call|>", " and so on"),
        "<|tool_call>call:do-it{tags:{1,2}}<tool_call|>",
        "[do-it(tags={'a', 'b': 1})]",
        "A turn ends with <|end_message|>",
        "Both <|end|> <|return|> end it.",
        "So <|end|><tool_call> is no call.",
    ],
)
def test_an_uncertain_variant_stays_text(text):
    assert read(text) == ("", text, [])


@pytest.mark.parametrize("text", [f"[TOOL_CALLS][{OBJECT}", f"<|python_start|>[{PYTHON}"])
def test_only_a_normal_stop_closes_a_list(text):
    assert (read(text), read(text, stop=Stop.LENGTH)) == (("", "", [CALL]), ("", text, []))


def test_a_wrapper_closes_the_call_inside_it():
    text = tag(f"{DSML}tool_calls", dsml(DSML).removesuffix(f"</{DSML}invoke>"))
    assert read(text + "Next.") == ("", "Next.", [CALL])


def test_tokens_between_messages_are_not_text():
    text = f"Hi<|end_message|><|message_model|>{INKLING}<|message_model|><|content_text|> there"
    assert read(text) == ("", "Hi there", [CALL])


@pytest.mark.parametrize(
    ("text", "arguments"),
    [
        ("[do-it(tags={'b', 'a'}, owner={})]", {"tags": ["b", "a"], "owner": {}}),
        ("<|tool_call>call:do-it{s:12,n:12,x:12}<tool_call|>", {"s": "12", "n": 12, "x": 12}),
        (tag("tool_call", OBJECT.replace(":7", ':"7"')), {"s": "007", "n": "7"}),
    ],
)
def test_a_literal_changes_type_only_where_its_form_leaves_that_open(text, arguments):
    assert read(text) == ("", "", [("do-it", arguments)])
