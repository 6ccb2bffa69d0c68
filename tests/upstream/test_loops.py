"""A request that comes back to the proxy that sent it."""

import socket

import pytest

import rawproxy

from ..support.client import post, request


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


@pytest.mark.parametrize("others", [0, 1, 3])
@pytest.mark.parametrize("path", ["/v1/messages", "/v1/files"])
async def test_a_loop_ends_at_once_and_says_so(lab, nursery, logged, others, path):
    url = f"http://127.0.0.1:{(port := free_port())}"
    onward = url
    for dialect in ("messages", "chat", "responses")[:others]:
        onward = await lab.proxy(onward, dialect=dialect)
    await nursery.start(rawproxy.serve, rawproxy.Config.for_upstream(onward, port=port))
    response = await request(url, "POST", path, {"model": "m", "max_tokens": 9, "messages": []})
    assert (response.status, b"leads back to this proxy" in response.body) == (508, True)
    assert len(logged()) == others + 2


async def test_a_request_may_pass_twice_on_its_way_to_a_backend(lab, nursery, tmp_path):
    backend, port = await lab.backend(), free_port()
    (tmp_path / "c.toml").write_text(f"""
        server.port = {port}
        upstreams.itself.url = "127.0.0.1:{port}"
        upstreams.real.url = "{backend.url}"
        routes = [{{ match = "m", to = {{ upstream = "itself", model = "n" }} }}, {{ to = "real" }}]
    """)
    proxy = await nursery.start(rawproxy.serve, rawproxy.Config.load(tmp_path / "c.toml"))
    assert (await post(proxy.url, "chat", headers={"via": "1.1 edge"})).status == 200
    assert [hop[:12] for hop in backend.seen[0].headers["via"].split(", ")] == [
        "1.1 edge",
        *["1.1 rawproxy"] * 2,
    ]
