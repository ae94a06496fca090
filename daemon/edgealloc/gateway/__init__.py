"""`edgealloc gateway`: a gateway for devices that publish a position, and for backends and players that speak HTTP.

It is a process of its own, and reaches the broker only through `edgealloc.client`.
"""
