"""A fat-tree of network namespaces that runs all of Tutti on one machine. See docs/testbed.md."""
