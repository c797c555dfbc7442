"""The terms whose process is constant in time, which are solved for as coefficients of the mean.

They hold the long memory that neighbours and pseudo-points lack: seasons, trends and levels.
"""
