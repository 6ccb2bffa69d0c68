"""Byte formats: chunked bodies, SSE, NDJSON, JSON and compression. No I/O, no dialects."""
