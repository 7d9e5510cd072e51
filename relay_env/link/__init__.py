"""One hop: modulation, distances, receivers and the link error. `phy` offers them on plain arrays.

Array layouts in the kernels, stated once:

channel   float32 [entry, link], flat, followed by padding. Links run along the SIMD axis. The
          entries are MA's (antenna, stream, re/im), then BC's (user, antenna, stream, re/im).
matrix    float32 [dimension, real row]: one link in real form, scaled so that the symbols in each
          real dimension are ±1 (and ±3 for 16-QAM) and the noise in each real row has variance ½.
word      uint32: the bits of one symbol vector, stream 0 in the lowest bits.
received  float32 [real row, symbol], for at most `hop.BLOCK` symbols.
"""
