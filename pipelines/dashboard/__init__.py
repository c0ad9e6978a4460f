"""The live page, /metrics and the rows as JSON. Imports neither Beam nor numba."""
