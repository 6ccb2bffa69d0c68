"""Measures rawproxy beside nginx in the same run. docs/performance.md has the method."""
