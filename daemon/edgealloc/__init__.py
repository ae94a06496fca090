"""Live allocation of users to edge servers. The public Python API is `edgealloc.client`."""
