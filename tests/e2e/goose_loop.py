"""A tool loop on Goose's provider, set up from the variables of the docs' recipe."""

import asyncio
import json
import os

import goose
from goose import MessageContent, MessageRole, ProviderMessage


async def main():
    provider = goose.openai_provider(os.environ["OPENAI_API_KEY"], os.environ["OPENAI_HOST"])
    model = goose.ProviderModelConfig(model_name=os.environ["GOOSE_MODEL"])
    schema = json.dumps({"type": "object", "properties": {"command": {"type": "string"}}})
    tools = [goose.ProviderTool(name="bash", description="Run a command", input_schema_json=schema)]
    history = [
        ProviderMessage(role=MessageRole.USER, content=[MessageContent.TEXT("Write the file")])
    ]
    for _ in range(2):
        stream, text, calls = await provider.stream(model, "Be useful", history, tools), "", []
        while chunk := await stream.next_chunk():
            assert not chunk.is_error_chunk(), chunk
            text += chunk.text if chunk.is_text_chunk() else ""
            calls += [chunk] if chunk.is_tool_chunk() else []
        print(text)
        for call in calls:
            await (
                await asyncio.create_subprocess_shell(json.loads(call.arguments_json)["command"])
            ).wait()
            request = MessageContent.TOOL_REQUEST(call.id, call.name, call.arguments_json)
            result = MessageContent.TOOL_RESULT(
                call.id, True, json.dumps([{"type": "text", "text": "ok"}])
            )
            history.append(
                ProviderMessage(
                    role=MessageRole.ASSISTANT, content=[MessageContent.TEXT(text), request]
                )
            )
            history.append(ProviderMessage(role=MessageRole.USER, content=[result]))


asyncio.run(main())
