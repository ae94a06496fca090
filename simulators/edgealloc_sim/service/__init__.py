"""A stock HTTP service behind real proxies: the example, and the benchmark that compares ways to balance it."""
