"""The sections of benchmark.py. Each prints one Markdown table."""
