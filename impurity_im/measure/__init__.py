"""Quenches, steady states, Green's functions and rates, on any linear map."""
