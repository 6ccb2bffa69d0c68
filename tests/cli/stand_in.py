"""Takes an agent's place: it notes what it was started with, and calls on the proxy.

As Codex, it also prints a catalog and checks one, unless $FAILS_AT names that step.
"""

import json
import os
import socket
import sys

BUNDLED = [
    {"slug": "gpt-7", "base_instructions": "Write scripts.", "tool_mode": "code", "upgrade": {}},
    {"slug": "gpt-5", "base_instructions": "Call tools."},
]

arguments = sys.argv[1:]
if "debug" in arguments:
    print(json.dumps({"models": BUNDLED}))
    sys.exit(os.environ.get("FAILS_AT") in arguments)

files = {}
for folder in os.scandir(os.environ["TMPDIR"]):
    for entry in os.scandir(folder):
        with open(entry) as file:
            files[entry.path] = file.read()
    assert folder.stat().st_mode & 0o077 == 0
print(json.dumps({"arguments": arguments, "environment": dict(os.environ), "files": files}))
if "SILENT_EXIT" in os.environ:
    sys.exit(int(os.environ["SILENT_EXIT"]))
with socket.create_connection(("127.0.0.1", os.environ["OLLAMA_HOST"].split(":")[2])) as proxy:
    proxy.sendall(b"GET /healthz HTTP/1.1\r\nhost: localhost\r\n\r\n")
    proxy.recv(1000)
