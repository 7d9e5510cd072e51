"""SIMD, the compiler, random numbers and special functions. It knows no network.

Kernels, here and in the other rooms, check nothing: their callers validate every index, shape and
dtype.
"""
