"""A tool loop on the openai SDK's WebSocket client."""

import json
import subprocess

import openai

TOOL = {"type": "function", "name": "bash", "parameters": {"type": "object", "properties": {}}}

client = openai.OpenAI(base_url="http://127.0.0.1:8484/v1", api_key="unused")
with client.responses.connect() as connection:
    turn = {"input": "Write the file"}
    for _ in range(2):
        connection.response.create(model="default", tools=[TOOL], store=False, **turn)
        last = next(
            e for e in connection if e.type in ("response.completed", "response.failed", "error")
        )
        print(last.response.output_text)
        turn = {"input": [], "previous_response_id": last.response.id}
        for call in (item for item in last.response.output if item.type == "function_call"):
            subprocess.run(json.loads(call.arguments)["command"], shell=True, check=True)
            turn["input"].append(
                {"type": "function_call_output", "call_id": call.call_id, "output": "ok"}
            )
