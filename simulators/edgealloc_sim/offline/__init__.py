"""One allocation, solved offline: the exact optimum, our policies and the paper's baselines."""
