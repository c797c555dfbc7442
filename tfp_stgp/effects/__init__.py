"""A mean that is linear in its coefficients, which are estimated from the whole record.

It holds the long memory that neighbours and pseudo-points lack: seasons, trends and station levels.
"""
