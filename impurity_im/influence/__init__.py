"""The contract that a method meets (`problem`, `maps`, `builder`), and a folder for each method."""
