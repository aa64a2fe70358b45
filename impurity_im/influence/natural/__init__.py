"""The natural builder: equilibrium, counted from a non-interacting impurity with its bath."""
