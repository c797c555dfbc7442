"""Stations that are alike beyond their distance, as a long record of a network can show.

Two sensors in street canyons agree with each other better than with a park between them. So each
field's correlation over space is replaced by a free covariance among the stations. That has
hundreds of parameters, too many for Fisher scoring, and is fitted by Whittle's likelihood.
"""
