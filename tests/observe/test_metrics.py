import re

from ..support import wire
from ..support.backend import Reply, refusal
from ..support.client import post, request
from ..support.wire import Answer


async def test_metrics_count_what_happened_under_labels_that_no_client_chooses(lab):
    sloppy = Reply([wire.stream("chat", Answer("Hi")).replace(b"data: ", b"data:")])
    _, url = await lab.pair(refusal(401, "no"), sloppy, keys=["key-a", "key-b"])
    await post(url, "messages", model='evil"} 1\n')
    await request(url, "GET", "/v1/evil")
    text = (await request(url, "GET", "/metrics")).body.decode()
    assert "evil" not in text
    assert all(re.fullmatch(r"# .*|\w+(\{.*\})? [\d.e-]+", line) for line in text.splitlines())
    assert set(text.splitlines()) >= {
        'rawproxy_requests_total{route="/messages",upstream="main",status="200"} 1',
        'rawproxy_tokens_total{upstream="main",kind="output"} 7',
        'rawproxy_repairs_total{repair="data-space"} 1',
        'rawproxy_retries_total{reason="bad-key"} 1',
        'rawproxy_first_token_seconds_bucket{route="/messages",le="+Inf"} 1',
        'rawproxy_request_seconds_count{route="/messages"} 1',
        "rawproxy_open_streams 0",
    }
