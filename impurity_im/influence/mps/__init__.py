"""The tensor-network builders, iTEBD and the finite MPS, and their Trotter map."""
