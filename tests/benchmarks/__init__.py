"""Benchmarks of speed and rate-distortion, with the peers measured in the same run.

`make bench` runs them, and docs/performance.md holds their results. Each part is a module whose
`run(setup)` takes a `BenchmarkSetup` and returns Markdown.
"""
